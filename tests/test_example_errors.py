"""The examples answer bad arguments, bad files and missing packages with a message."""

import pytest

from tests.helpers import ROOT, run_python

pytestmark = pytest.mark.slow
FILES = {"empty": b"", "binary": bytes(range(256)), "zeros": b"0\n0\n", "small": b"1\n1\n"}


def assert_explained(done, words):
    assert done.returncode and words in done.stderr and "Traceback" not in done.stderr and "Warning" not in done.stderr


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("sudoku.py --method newton", "unknown"),
        ("sudoku.py --seed -1", "--seed"),
        ("sparse_recovery.py --rows 0", "--rows"),
        ("sparse_recovery.py --nonzeros 300", "--nonzeros"),
        ("sparse_recovery.py --rows 9999999999 --columns 9999999999", "sizes"),
        ("ellipsoids.py --dimensions 9999999999", "too large"),
        ("linear_program.py --max-iter -1 empty", "--max-iter"),
        ("nearest_correlation.py absent", "absent"),
        ("nearest_correlation.py binary", "binary"),
        ("phase_retrieval.py --atoms 1 absent", "absent"),
        ("phase_retrieval.py --atoms 1 empty", "no numbers"),
        ("phase_retrieval.py --atoms 1 binary", "decode"),
        ("phase_retrieval.py --atoms 1 zeros", "only zeros"),
        ("phase_retrieval.py --atoms 1 small", "fill the image"),
        ("disks.py --count 0", "--count"),
        ("disks.py --radius 0.6", "--radius"),
        ("disks.py --picture empty/disks.png", "cannot write"),
        ("tomography.py --side 1", "--side"),
        ("positioning.py --noise nan", "--noise"),
        ("wavelet.py 7", "even number"),
        ("wavelet.py 0", "even number"),
        ("wavelet.py 9999999998", "even number"),
        ("one_step.py empty/figures", "cannot write"),
        ("paper.py empty/figures", "cannot write"),
    ],
)
def test_bad_arguments_and_files(tmp_path, command, words):
    if words == "cannot write":
        pytest.importorskip("matplotlib")
    if command.startswith("tomography"):
        pytest.importorskip("scipy")
    for name, content in FILES.items():
        (tmp_path / name).write_bytes(content)
    script, *arguments = command.split()
    assert_explained(run_python(ROOT / "examples" / script, *arguments, cwd=tmp_path, check=False), words)


@pytest.mark.parametrize(
    ("script", "package"),
    [
        ("paper.py", "matplotlib"),
        ("one_step.py", "matplotlib"),
        ("linear_program.py", "highspy"),
        ("tomography.py", "scipy"),
        ("downstream/demo.py", "downstream_c"),
    ],
)
def test_a_missing_package(tmp_path, script, package):
    code = f"import runpy, sys; sys.modules[{package!r}] = None; runpy.run_path(sys.argv.pop(1), run_name='__main__')"
    assert_explained(run_python("-c", code, ROOT / "examples" / script, "x", cwd=tmp_path, check=False), "pip install")
