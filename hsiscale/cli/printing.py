"""Results for people. Plain text, so that no class name is ever taken for markup."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from rich.cells import cell_len

from hsiscale.bands import format_band_numbers
from hsiscale.errors import counted, listed
from hsiscale.wording import figure, quoted
from hsiscale.workflow import Classified, ClassSize, Finished, JsonObject, Predicted

_BEST_BANDS_PER_CLASS = 5
_LISTED_FINDINGS = 5
_LISTED_CLASSES = 30
_ERRORS = ("Mean error", "RMSE", "Bias")


def _table(header: Sequence[object], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """Print a table whose first `left` columns are aligned to the left, and the rest right."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    if len(lines) == 1:  # A map of quantities has no classes to list.
        return
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        cells = []
        for column, cell in enumerate(line):
            padding = " " * (widths[column] - cell_len(cell))
            cells.append(cell + padding if column < left else padding + cell)
        print("  ".join(cells).rstrip())
    print()


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


def _headline(accuracy: JsonObject, title: str) -> None:
    interval = accuracy["interval"]
    bounds = " (95% interval {:.1%} to {:.1%})".format(*interval) if interval else ""
    kappa = "undefined" if accuracy["kappa"] is None else f"{accuracy['kappa']:.3f}"
    print(
        f"{title} {accuracy['overall_accuracy']:.1%}{bounds}; mean per class "
        f"{accuracy['mean_class_accuracy']:.1%}; kappa {kappa}."
    )


def print_outputs(result: Mapping[str, object]) -> None:
    for path in filter(None, (result.get("output"), result.get("report"), result.get("picture"))):
        print(f"Wrote {path}")


def _hectares(value: float | None) -> str:
    return "-" if value is None else f"{value:,.2f}"


def _print_sizes(classes: Sequence[ClassSize]) -> None:
    rows = [[c["name"], c["code"], f"{c['pixels']:,}", _hectares(c["hectares"])] for c in classes]
    _table(["Class", "Code", "Pixels", "Hectares"], rows)


def _in_all_maps(result: Predicted | Classified) -> list[ClassSize]:
    """Return the classes with their sizes in all the maps together."""
    totals = []
    for entries in zip(*(summary["classes"] for summary in result["maps"]), strict=True):
        hectares = [entry["hectares"] for entry in entries]
        total = entries[0].copy()
        total["pixels"] = sum(entry["pixels"] for entry in entries)
        total["hectares"] = None if None in hectares else sum(hectares)
        totals.append(total)
    return totals


def print_prediction(result: Predicted) -> None:
    _print_sizes(_in_all_maps(result))
    _print_maps(result)


def print_clusters(result: Predicted) -> None:
    print_prediction(result)
    the_map = quoted(result["maps"][0]["output"])
    print("To name the clusters, give each class their numbers, as in:")
    print(f"  hsiscale finish {the_map} --merge forest=1,2 -o named.tif")


def print_finished(result: Finished) -> None:
    _print_sizes(result["classes"])
    count = result["polygons"]
    print(f"Wrote {result['output']}" + (f": {counted(count, 'polygon')}." if count else ""))


def print_counts(what: str) -> Callable[[JsonObject], None]:
    """Return what prints how many of these each class has."""

    def show(result: JsonObject) -> None:
        rows = [[entry["name"], entry["code"], f"{entry[what]:,}"] for entry in result["classes"]]
        _table(["Class", "Code", what.capitalize()], rows)
        print_outputs(result)

    return show


def _print_maps(result: Predicted | Classified) -> None:
    for entry in result["maps"]:
        verb = _VERBS[entry["target"]]
        print(
            f"Wrote {entry['output']}: {entry['classified_pixels']:,} pixels {verb}, "
            f"{entry['nodata_pixels']:,} nodata."
        )
        if filled := entry.get("filled_pixels"):
            print(f"{filled:,} of them lacked some dates, which were filled in from their others.")
    if len(result["maps"]) > 1:
        print("Any ground that maps share counts in each. `hsiscale finish` joins them into one.")


def print_classification(result: Classified) -> None:
    accuracy = result["accuracy"]
    model = result["model"]
    header = ["Class", "Code", "Labelled", "Mapped", "Hectares"]
    if accuracy:
        header += ["Tested", "User's", "Producer's"]
    rows = []
    for index, entry in enumerate(_in_all_maps(result)):
        row = [entry["name"], entry["code"], _labelled(model, index), f"{entry['pixels']:,}"]
        row.append(_hectares(entry["hectares"]))
        if accuracy:
            figures = accuracy["classes"][index]
            row.append(f"{figures['reference_pixels']:,}")
            row += [_percent(figures["users_accuracy"]), _percent(figures["producers_accuracy"])]
        rows.append(row)
    _table(header, rows)
    _print_maps(result)
    print_outputs(result)
    _print_findings(result)
    if accuracy:
        low, high = accuracy["interval"]
        print(
            f"\nEstimated overall accuracy of the map: {accuracy['overall_accuracy']:.0%} "
            f"(likely {low:.0%} to {high:.0%}). "
            f"Of the held-out labels, {accuracy['held_out_accuracy']:.0%} were right, "
            f"and {accuracy['mean_class_accuracy']:.0%} as a mean per class."
        )
        if accuracy["untested"]:
            untested = listed(accuracy["untested"])
            print(
                f"Not tested: {untested}. A class needs a second polygon, point or group for that."
            )
    if result["accuracy_remark"]:
        print(result["accuracy_remark"])


def _labelled(model: JsonObject, index: int) -> str:
    """Count a class's labelled pixels, with its spectra in any library."""
    counts = (model["labels"][kind] for kind in ("pixels", "spectra") if kind in model["labels"])
    return f"{sum(by_class[index] for by_class in counts):,}"


def print_unmixing(result: Classified) -> None:
    errors, model = result["accuracy"], result["model"]
    total = sum(summary["classified_pixels"] for summary in result["maps"]) or 1
    rows = []
    for index, entry in enumerate(_in_all_maps(result)):
        cover = _percent(entry["pixels"] / total), _hectares(entry["hectares"])
        figures = _points(errors["classes"][index]) if errors else []
        rows.append([entry["name"], index + 1, _labelled(model, index), *cover, *figures])
    _table(["Class", "Band", "Labelled", "Cover", "Hectares", *(_ERRORS if errors else ())], rows)
    _print_maps(result)
    print_outputs(result)
    if errors:
        print(f"\nMean absolute error on held-out labels: {_points(errors)[0]} points.")
    if remark := errors["method"] if errors else result["accuracy_remark"]:
        print(remark)


def _points(errors: JsonObject) -> list[str]:
    """Return the cells under `_ERRORS`, in hundredths of a pixel."""
    mean, rmse, bias = (100 * errors[key] for key in ("mean_absolute_error", "rmse", "bias"))
    return [f"{mean:.1f}", f"{rmse:.1f}", f"{bias:+.1f}"]


def _print_errors(result: JsonObject) -> None:
    mean, rmse, _ = _points(result)
    print(f"Mean absolute error {mean} points; RMSE {rmse}.")
    print(result["method"])
    has_areas = "area_ha" in result["classes"][0]
    rows = [
        [entry["name"], *_points(entry), _percent(entry["true_share"])]
        + ([f"{entry['area_ha']:,.2f}"] if has_areas else [])
        for entry in result["classes"]
    ]
    _table(["Class", *_ERRORS, "True share", *["Mapped (ha)"] * has_areas], rows)
    print_outputs(result)


def print_regression(result: Classified) -> None:
    model = result["model"]
    rows = [
        [one["name"], n + 1, _labelled(model, n), figure(one["least"]), figure(one["greatest"])]
        for n, one in enumerate(model["quantities"])
    ]
    _table(["Quantity", "Band", "Labels", "Least", "Greatest"], rows)
    _print_maps(result)
    print_outputs(result)
    if result["accuracy"]:
        _print_values(result["accuracy"])


def _print_values(result: JsonObject) -> None:
    rows = [
        [entry["name"], "-" if entry["r2"] is None else f"{entry['r2']:.2f}"]
        + [figure(entry[key]) for key in ("rmse", "mean_absolute_error", "bias", "count")]
        for entry in result["quantities"]
    ]
    _table(["Quantity", "R²", "RMSE", "Mean error", "Bias", "Tested"], rows)
    print(result["method"])
    print_outputs(result)


def _print_findings(result: Classified) -> None:
    if suspects := result["suspects"]:
        print("\nThese labels look like another class. Check them:")
        for suspect in suspects[:_LISTED_FINDINGS]:
            place = f"at {suspect['x']:.10g}, {suspect['y']:.10g}"
            if suspect["fid"] is not None:
                place = f"feature {suspect['fid']}"
            where = ", ".join(filter(None, (suspect["file"], place)))
            print(f"  {where}: labelled {suspect['class']}, looks like {suspect['looks_like']}")
        if len(suspects) > _LISTED_FINDINGS:
            print(f"  and {len(suspects) - _LISTED_FINDINGS} more, in --report and --json")
    if pairs := result["confused_pairs"]:
        print("\nThese classes are hard to tell apart. Add labels of each, or merge them:")
        for pair in pairs[:_LISTED_FINDINGS]:
            first, second = pair["classes"]
            print(f"  {first} and {second}: {pair['share']:.0%} are taken for each other")


def _print_accuracy(result: JsonObject) -> None:
    classes = result["classes"]
    has_areas = "area_ha" in classes[0]
    _headline(result, "Overall accuracy")
    print(result["method"])

    header = ["Class", "Code", "References", "User's", "Producer's", "F1"]
    if has_areas:
        header.append("Area (ha)")
    rows = []
    for entry in classes:
        row = [entry["name"], entry["code"], f"{entry['reference_pixels']:,}"]
        row += [_percent(entry[key]) for key in ("users_accuracy", "producers_accuracy", "f1")]
        if has_areas:
            row.append(f"{entry['area_ha']:,.2f} ± {entry['area_ha_ci95']:,.2f}")
        rows.append(row)
    _table(header, rows)

    print("Confusion matrix, with a row for each reference class:")
    matrix = zip(classes, result["confusion"], strict=True)
    rows = [[entry["name"], *counts] for entry, counts in matrix]
    _table(["Map code", *(entry["code"] for entry in classes)], rows)
    print_outputs(result)


# These are apart from the `Target`s, so that `--help` loads fast.
_VERBS = {"classes": "classified", "fractions": "unmixed", "quantity": "mapped"}
_ASSESSMENTS = {"classes": _print_accuracy, "fractions": _print_errors, "quantity": _print_values}


def print_assessment(result: JsonObject) -> None:
    _ASSESSMENTS[result["target"]](result)


def print_sample(result: JsonObject) -> None:
    rows = [[entry["name"], entry["code"], entry["points"]] for entry in result["classes"]]
    _table(["Class", "Code", "Points"], rows)
    print_outputs(result)
    points = quoted(result["output"])
    fields = ", ".join(f"`{name}`" for name in result["fields"])
    if result["target"] == "fractions":
        points += "".join(f" --fraction-field {quoted(name)}" for name in result["fields"])
    if result["stratified"]:
        print(f"Fill in each point's {fields} with what is truly there, and then run:")
        print(f"  hsiscale assess {quoted(result['map'])} --labels {points}")
    elif result["target"] is None:
        print(f"Give each point its class in {fields}, where you can tell.")
        print(f"Then run `hsiscale classify` on the scene, with --labels {points}")
    else:
        print(f"Fill in {fields} for the points where you can tell. Then add --labels {points}")
        print("and --overwrite to the command that made the map, and run it again.")


def print_explanation(result: JsonObject) -> None:
    rows = [[_band_name(band), f"{band['importance']:.3f}"] for band in result["bands"]]
    _table(["Band", "Importance"], rows)

    rows = []
    for entry in result["classes"]:
        best = entry["bands"][:_BEST_BANDS_PER_CLASS]
        rows.append([entry["name"], ", ".join(map(_band_name, best))])
    _table(["For", "Best bands"], rows, left=2)

    print("Share of the weight by distance from the window's centre, in percent:")
    shares = result["spatial"]
    radius = len(shares) // 2
    by_row = [f"{100 * sum(row):.0f}" for row in shares]
    by_column = [f"{100 * sum(column):.0f}" for column in zip(*shares, strict=True)]
    _table(["", *range(-radius, radius + 1)], [["Rows", *by_row], ["Columns", *by_column]])
    if "selected" in result:
        print(f"Distinct bands: --bands {','.join(map(str, result['selected']))}")
    print_outputs(result)


def _band_name(band: JsonObject) -> str:
    if band["wavelength"]:
        return f"{band['band']} ({band['wavelength']:.0f} nm)"
    return str(band["band"])


def print_description(result: JsonObject) -> None:
    for entry in result.get("scenes", [result]):
        is_model, is_library = "kind" in entry, "spectra" in entry
        facts_of = _model_facts if is_model else _library_facts if is_library else _scene_facts
        facts = facts_of(entry)
        if centres := [value for value in entry["wavelengths"] or () if value]:
            facts["Wavelengths"] = f"{min(centres):g} to {max(centres):g} nm"
        first, *rest = [(name, value) for name, value in facts.items() if value not in (None, "")]
        _table(first, rest, left=2)
        if is_library:
            classes = entry["classes"]
            _table(["Class", "Spectra"], [one.values() for one in classes[:_LISTED_CLASSES]])
            if unlisted := len(classes[_LISTED_CLASSES:]):
                print(f"and {unlisted:,} more. --field chooses other classes.")
        elif not is_model and entry["classes"]:
            rows = [
                [c["name"], c["color"], c["code"], f"{c['pixels']:,}", _hectares(c["hectares"])]
                for c in entry["classes"]
            ]
            _table(["Class", "Colour", "Code", "Pixels", "Hectares"], rows, left=2)
    print_outputs(result)


def _scene_facts(scene: JsonObject) -> dict[str, object]:
    modes = [f"{name} ({size})" for name, size in scene["modes"].items()]
    return {
        "Scene": scene["name"],
        "Size": f"{scene['width']:,} × {scene['height']:,} pixels",
        "Bands": f"{scene['bands']}, {scene['dtype']}",
        "Further dimensions": ", ".join(modes),
        "Bad bands": format_band_numbers(number - 1 for number in scene["bad_bands"]),
        "Nodata": scene["nodata"],
        "Scale": _range_of_scales(scene["scales"]),
        "CRS": scene["crs"] or "none",
        "Transform": ", ".join(f"{value:.12g}" for value in scene["transform"]),
    }


def _library_facts(library: JsonObject) -> dict[str, object]:
    largest = library["largest_value"]
    return {
        "Library": library["name"],
        "Spectra": f"{library['spectra']:,}, on {library['bands']:,} channels",
        "Largest value": None if largest is None else f"{largest:.5g}",
        "Fields": ", ".join(library["fields"]),
    }


def _range_of_scales(scales: Sequence[float]) -> str | None:
    if all(scale == 1 for scale in scales):
        return None
    least, most = f"{min(scales):g}", f"{max(scales):g}"
    return least if least == most else f"{least} to {most}"


def _model_facts(model: JsonObject) -> dict[str, object]:
    used = format_band_numbers(number - 1 for number in model["bands_used"])
    chosen, _, recipes = model.get("chosen", "").partition("; ")
    networks = {f"Network {n}": recipe for n, recipe in enumerate(recipes.split(" | "), 1)}
    return {
        "Model": "{kind}, {units} {activation} units of rank {rank}, id {id}".format(**model),
        "Gives": model["target"],
        "Chosen": chosen,
        "Classes": ", ".join(f"{entry['code']} {entry['name']}" for entry in model["classes"]),
        "Quantities": ", ".join(entry["name"] for entry in model["quantities"]),
        "Bands": f"{used} of {model['bands']}",
        "Trained by": f"hsiscale {model.get('version')}",
        **networks,
    }


def print_demo(result: JsonObject) -> None:
    print(f"Wrote {', '.join(result['outputs'])}")
    _headline(result["accuracy"], "Held-out overall accuracy")
    print(result["accuracy_remark"])
    print(result["credit"])
