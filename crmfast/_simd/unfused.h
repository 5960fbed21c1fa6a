/* Before Visual Studio 2022, /fp:precise may fuse a product and a sum, and no flag but the slow /fp:strict forbids it.
 * So setup.py has MSVC read this file ahead of every module. Other compilers get -ffp-contract=off.
 */
#ifdef _MSC_VER
#pragma fp_contract(off)
#endif
