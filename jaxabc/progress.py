"""The progress bar, for terminals and notebooks."""

import contextlib
import warnings
from collections.abc import Callable, Iterator


def silent(label: str, fraction: float, detail: str = "") -> None:
    """Stands in for `show` when there is no bar."""


@contextlib.contextmanager
def progress_bar(enabled: bool) -> Iterator[Callable[..., None]]:
    """Yields `show(label, fraction, detail="")`."""
    if not enabled:
        yield silent
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm
    form = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=1, bar_format=form, miniters=0) as bar:

        def show(label: str, fraction: float, detail: str = "") -> None:
            changed = label != bar.desc
            bar.n = min(fraction, 1)
            bar.set_description_str(label, refresh=False)
            bar.set_postfix_str(detail, refresh=changed)
            bar.update(0)

        yield show
