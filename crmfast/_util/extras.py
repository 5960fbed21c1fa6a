"""Optional dependencies, imported when they are first used."""

from importlib import import_module
from typing import Any


def need(module: str, extra: str, purpose: str) -> Any:
    """Import ``module``, or say which command installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of crmfast, for the extra crmfast[{extra}]'
        ) from error


def progress_bar(total: int, unit: str) -> Any:
    return need("tqdm.auto", "progress", "progress=True").tqdm(total=total, unit=unit)
