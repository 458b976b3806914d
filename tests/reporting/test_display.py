import io
import json

import matplotlib.pyplot as plt
import pytest

import hsiscale

NAMES = ["<b>&amp;", "$x^$ \\frac", "\"q' [red]", "森林"]


@pytest.mark.filterwarnings("ignore:Glyph")
def test_awkward_names_stay_text_in_plots_and_notebooks(model, farm):
    classes = model.predict(farm.cube)
    entries = [{"code": i, "name": name, "color": "#000000"} for i, name in enumerate(NAMES, 1)]
    assessment = hsiscale.assess(classes.assign_attrs(legend=json.dumps(entries)), farm.truth)
    ax = assessment.plot_confusion()
    ax.figure.savefig(io.BytesIO())
    assert [label.get_text() for label in ax.get_yticklabels()] == NAMES
    assert "&lt;b&gt;&amp;amp;" in assessment._repr_html_()


def test_a_model_shows_its_plots(model):
    first, second, third = plt.subplots(1, 3)[1]
    assert model.explain().plot_bands(first).get_xlabel() == "Wavelength (nm)"
    assert model.explain().plot_spatial(second).images[0].get_array().sum() == pytest.approx(1)
    assert len(model.plot_loss(third).lines[0].get_ydata()) == 25
    assert model._repr_html_().count("data:image/png") == 3
