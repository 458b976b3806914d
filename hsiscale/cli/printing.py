"""Results for people. Plain text, so that no class name is ever taken for markup."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich.cells import cell_len

from hsiscale.bands import format_band_numbers

Result = dict[str, Any]


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> None:
    """The first `left` columns are aligned to the left."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [
            c + g if i < left else g + c for i, (c, g) in enumerate(zip(line, gaps, strict=True))
        ]
        print("  ".join(cells).rstrip())
    print()


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


def _headline(accuracy: Result, title: str) -> None:
    interval = accuracy["interval"]
    bounds = " (95% interval {:.1%} to {:.1%})".format(*interval) if interval else ""
    kappa = "undefined" if accuracy["kappa"] is None else f"{accuracy['kappa']:.3f}"
    print(
        f"{title} {accuracy['overall_accuracy']:.1%}{bounds}; mean per class "
        f"{accuracy['mean_class_accuracy']:.1%}; kappa {kappa}."
    )


def written(result: Result) -> None:
    for path in filter(None, (result.get("output"), result.get("report"))):
        print(f"Wrote {path}")


def maps(result: Result) -> None:
    for entry in result["maps"]:
        print(
            f"Wrote {entry['output']}: {entry['classified_pixels']:,} pixels classified, "
            f"{entry['nodata_pixels']:,} nodata."
        )


def classified(result: Result) -> None:
    accuracy, model = result["accuracy"], result["model"]
    header, rows = ["Class", "Code", "Labelled", "Mapped"], []
    for index, entry in enumerate(model["classes"]):
        mapped = sum(one["classes"][index]["pixels"] for one in result["maps"])
        rows.append(
            [entry["name"], entry["code"], f"{model['labels']['pixels'][index]:,}", f"{mapped:,}"]
        )
        if accuracy:
            own = accuracy["classes"][index]
            rows[-1] += [_percent(own["users_accuracy"]), _percent(own["producers_accuracy"])]
    _table(header + ["User's", "Producer's"] * bool(accuracy), rows)
    maps(result)
    written(result)
    if accuracy:
        _headline(accuracy, "Estimated overall accuracy")
        print(accuracy["method"])
    if result["accuracy_remark"]:
        print(result["accuracy_remark"])


def assessed(result: Result) -> None:
    classes, areas = result["classes"], "area_ha" in result["classes"][0]
    _headline(result, "Overall accuracy")
    print(result["method"])
    rows = [
        [c["name"], c["code"], f"{c['reference_pixels']:,}"]
        + [_percent(c[key]) for key in ("users_accuracy", "producers_accuracy", "f1")]
        + ([f"{c['area_ha']:,.2f} ± {c['area_ha_ci95']:,.2f}"] if areas else [])
        for c in classes
    ]
    _table(
        ["Class", "Code", "References", "User's", "Producer's", "F1", *["Area (ha)"] * areas], rows
    )
    print("Confusion matrix, with a row for each reference class:")
    rows = [[c["name"], *row] for c, row in zip(classes, result["confusion"], strict=True)]
    _table(["Map code", *(c["code"] for c in classes)], rows)
    written(result)


def sampled(result: Result) -> None:
    _table(
        ["Class", "Code", "Points"],
        ([c["name"], c["code"], c["points"]] for c in result["classes"]),
    )
    written(result)
    print("Fill in its `reference` field, and pass it as --labels with --field reference.")


def explained(result: Result) -> None:
    def named(band: Result) -> str:
        return (
            f"{band['band']} ({band['wavelength']:.0f} nm)" if band["wavelength"] else band["band"]
        )

    _table(["Band", "Importance"], ([named(b), f"{b['importance']:.3f}"] for b in result["bands"]))
    best = (
        [c["name"], ", ".join(str(named(b)) for b in c["bands"][:5])] for c in result["classes"]
    )
    _table(["Class", "Best bands"], best, left=2)
    print("Share of the weight by distance from the window's centre, in percent:")
    half, spatial = len(result["spatial"]) // 2, result["spatial"]
    sums = {"Rows": map(sum, spatial), "Columns": map(sum, zip(*spatial, strict=True))}
    rows = ([name, *(f"{100 * value:.0f}" for value in values)] for name, values in sums.items())
    _table(["", *map(str, range(-half, half + 1))], rows)
    if "selected" in result:
        print(f"Distinct bands: --bands {','.join(map(str, result['selected']))}")
    written(result)


def described(result: Result) -> None:
    for entry in result.get("scenes", [result]):
        facts = _model_facts(entry) if "kind" in entry else _scene_facts(entry)
        if centres := [value for value in entry["wavelengths"] or () if value]:
            facts["Wavelengths"] = f"{min(centres):g} to {max(centres):g} nm"
        first, *rest = ((name, value) for name, value in facts.items() if value not in (None, ""))
        _table(first, rest, left=2)


def _scene_facts(scene: Result) -> dict[str, Any]:
    scales = sorted(set(scene["scales"]))
    return {
        "Scene": scene["name"],
        "Size": f"{scene['width']:,} × {scene['height']:,} pixels",
        "Bands": f"{scene['bands']}, {scene['dtype']}",
        "Further dimensions": ", ".join(
            f"{name} ({size})" for name, size in scene["modes"].items()
        ),
        "Bad bands": format_band_numbers(number - 1 for number in scene["bad_bands"]),
        "Nodata": scene["nodata"],
        "Scale": " to ".join(dict.fromkeys(f"{v:g}" for v in (scales[0], scales[-1])))
        * (scales != [1]),
        "CRS": scene["crs"] or "none",
        "Transform": ", ".join(f"{value:.12g}" for value in scene["transform"]),
    }


def _model_facts(model: Result) -> dict[str, Any]:
    used = format_band_numbers(number - 1 for number in model["bands_used"])
    return {
        "Model": "{kind}, {units} {activation} units of rank {rank}, id {id}".format(**model),
        "Chosen": model.get("chosen"),
        "Classes": ", ".join(f"{entry['code']} {entry['name']}" for entry in model["classes"]),
        "Bands": f"{used} of {model['bands']}",
        "Trained by": f"hsiscale {model.get('version')}",
    }


def demo(result: Result) -> None:
    print(f"Wrote {', '.join(result['outputs'])}")
    _headline(result["accuracy"], "Held-out overall accuracy")
    print(result["accuracy_remark"])
    print(result["credit"])
