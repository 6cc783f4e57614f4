"""The limits on what a file may hold. Below them, reading takes linear time and memory."""

MAX_LINE_BYTES = 2**24  # several times the longest novel
MAX_CELL_CHARACTERS = 2**24
MAX_COLUMNS = 250_000  # above the number of human transcripts
MAX_NESTING = 100
MAX_EMPTY_PLACES = 10_000_000
_PLACES_AN_ENTRY = 100


def require_few_columns(count: int, path: object) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"{path} has more than {MAX_COLUMNS:,} columns, which is the limit. Save only the "
            "columns that you need, or see whether its rows and columns are swapped."
        )


def require_filled(num_places: int, num_entries: int, what: str, path: object) -> None:
    """Refuse a small file that stands for a huge and nearly empty table."""
    if num_places > max(MAX_EMPTY_PLACES, _PLACES_AN_ENTRY * num_entries):
        raise ValueError(
            f"{path} stands for {num_places:,} {what}, and has only {num_entries:,} entries. The "
            f"limit is {MAX_EMPTY_PLACES:,}, or {_PLACES_AN_ENTRY} for each entry. Remove what "
            "lies far from the rest."
        )
