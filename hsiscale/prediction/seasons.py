"""Whether a scene is of the model's time of year. One crop in May looks like another in July."""

from collections.abc import Sequence
from datetime import date, timedelta

from hsiscale.bands import NO_DATE, Band, date_count, source_file
from hsiscale.bands.dates import day_in
from hsiscale.errors import listed, stop_unless_forced
from hsiscale.model.trained import Model
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import file_name

_MOST_DAYS_APART = 45  # Half a season.
_YEAR = 365

# For each of a pixel's dates in turn, the days of the year on which any of the scenes had it.
Days = list[list[int]]


def days_of(scenes: Sequence[Scene], bands: Sequence[int]) -> Days:
    """Return what coordinates and names say of when these bands of the scenes were taken."""
    each = []
    for scene in scenes:
        by_date = [[day] for day in scene.days] or _days_of_stack([scene.bands[n] for n in bands])
        in_names = {day_in(file_name(file)) for file in scene.files if scene.steps == 1}
        each.append(by_date or [[day for day in in_names if day]])
    return [
        sorted({day for days in of_date for day in days}) for of_date in zip(*each, strict=False)
    ]


def _days_of_stack(bands: Sequence[Band]) -> Days:
    days = {}
    for band in bands if date_count(bands) > 1 else ():
        if band.date != NO_DATE and band.date not in days:
            day = day_in(band.name or "", by_month=True) or day_in(source_file(band), by_month=True)
            days[band.date] = [day] if day else []
    return list(days.values())


def require_same_season(model: Model, scene: Scene, bands: Sequence[int]) -> None:
    """`bands` are the scene's, in the order of those that the model uses."""
    trained = model.record.get("days") or _days_of_stack([model.bands[n] for n in model.used])
    offered = days_of([scene], bands)
    if len(trained) != len(offered):
        return
    pairs = filter(all, zip(trained, offered, strict=True))
    if any(_days_apart(*pair) > _MOST_DAYS_APART for pair in pairs):
        stop_unless_forced(
            "season",
            f"The dates of {scene.name} ({_described(offered)}) are of another season than the "
            f"model's ({_described(trained)})",
            f"Give dates within {_MOST_DAYS_APART} days of those, or train on this season",
        )


def _days_apart(days: Sequence[int], others: Sequence[int]) -> int:
    return min(min((a - b) % _YEAR, (b - a) % _YEAR) for a in days for b in others)


def _described(days: Days) -> str:
    dates = (date(2001, 1, 1) + timedelta(day - 1) for of_date in days for day in of_date)
    return listed(f"{each.day} {each:%B}" for each in dates)
