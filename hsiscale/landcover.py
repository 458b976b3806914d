"""The colours that a map reader expects for common kinds of land cover, and their names."""

import re
import unicodedata
from enum import IntEnum
from functools import cache
from typing import NamedTuple


class _Weight(IntEnum):
    """How much a word says about a class, where its name has several that we know."""

    VAGUE = 1  # An urban forest is a forest.
    PLAIN = 2
    DECISIVE = 3  # A burnt forest is burnt.


class _Cover(NamedTuple):
    """Shades, the most usual first, and the words that call for them. Both are split at spaces."""

    shades: str
    words: str
    weight: _Weight = _Weight.PLAIN


_WATER = "#2f6fb3 #7fb8e6 #173a70 #22b8c9 #b9e2f0"
_FOREST = "#1b6b35 #4a9b4a #0c3b25 #5f7a1e #2a8c78 #86bd7a"
_GRASS = "#a6d96a #5fbf4a #d9efa8 #a3b018 #7fd6a4"
_CROPS = "#f2d431 #e89c28 #f7eaa0 #b8912a #f5bd7a #c96a1b"
_BUILT = "#d1353a #f08a7a #801f2a #8c8c8c #f7c4c0 #4d4d4d"
_BARE = "#c9a26b #8a5a36 #ecdcb8 #c4703c #5a3d28"

# In English, German, French, Spanish, Portuguese, Italian, Dutch and Chinese. A plural in -s or
# -es needs no entry. Words that are common with another meaning, such as ash, are left out.
_COVERS = (
    _Cover(
        _WATER,
        "water waterbody waterbodies lake river sea ocean pond reservoir stream canal lagoon "
        "wasser gewässer see fluss meer eau lac rivière fleuve mer étang agua lago río mar "
        "embalse acqua acque fiume mare rivier 水 水体 水域 河流 湖泊",
    ),
    _Cover(
        _FOREST,
        "forest forested wood woodland tree rainforest conifer coniferous deciduous broadleaf "
        "broadleaved evergreen pine spruce fir oak beech birch wald laubwald nadelwald mischwald "
        "baum bäume forêt bois arbre feuillus conifère bosque árbol floresta mata árvore foresta "
        "bosco boschi alberi bos bomen 森林 林地",
    ),
    _Cover(
        "#8f9a3c #bdb76b #6b6a2a #a8793a",
        "shrub shrubland scrub bush heath heathland strauch gebüsch heide arbuste lande maquis "
        "matorral arbusto arbusti macchia 灌木 灌丛",
    ),
    _Cover(
        _GRASS,
        "grass grassland pasture meadow lawn herbaceous savanna savannah rangeland gras grünland "
        "grasland wiese wiesen rasen weide prairie herbe pelouse pasto pastizal pradera pastagem "
        "prato pascolo weiland 草地",
    ),
    _Cover(_GRASS, "vegetation vegetated veg vegetación vegetação vegetazione 植被", _Weight.VAGUE),
    _Cover(
        _CROPS,
        "crop cropland agriculture agricultural farm farmland arable cultivated cereal wheat corn "
        "maize barley oat rice acker ackerland landwirtschaft culture agricole cultivo agricultura "
        "agrícola lavoura seminativo agricoltura akker landbouw 耕地 农田",
    ),
    _Cover(
        "#b56cc0 #efb3e0 #6e3a8a #e0609a",
        "soy soybean soja vineyard weinberg vigne vignoble viñedo vigneto orchard verger",
    ),
    _Cover(
        _BUILT,
        "building roof house town city village settlement gebäude dach siedlung stadt bâti "
        "bâtiment toit ville edificio ciudad cidade edifici città bebouwing 建筑 建设用地",
    ),
    _Cover(
        _BUILT,
        "urban built builtup developed impervious sealed artificial residential industrial "
        "commercial bebaut versiegelt urbain urbaine urbano urbana 城市",
        _Weight.VAGUE,
    ),
    _Cover(
        "#7d7d7d #404040 #bdbdbd #8c7f9e",
        "road street highway railway pavement paved asphalt concrete parking strasse route "
        "carretera estrada strada strade weg 道路",
    ),
    _Cover(
        _BARE,
        "soil sand sediment beach dune desert dirt mud bareland boden sol sable suelo arena solo "
        "areia suolo sabbia zand 裸地 裸土",
    ),
    _Cover(_BARE, "bare barren fallow", _Weight.VAGUE),
    _Cover("#a39a8f #6b645c #d4cfc7", "rock stone gravel scree fels roche roca rocha roccia 岩石"),
    _Cover(
        "#e3f3fa #b4dcec #c9c4ec",
        "snow ice glacier schnee eis gletscher neige glace nieve hielo neve ghiaccio sneeuw 冰雪",
    ),
    _Cover(
        "#4fb3a5 #1f7a7a #a5ded0 #7a8fbf",
        "wetland marsh saltmarsh swamp bog fen peatland mangrove reed feuchtgebiet moor sumpf "
        "marais humedal pantano manglar palude moeras 湿地",
        _Weight.DECISIVE,
    ),
    _Cover(_WATER, "flood flooded", _Weight.DECISIVE),
    _Cover(
        "#4a2c2a #8c3b1f #1f1f1f",
        "burn burnt burned verbrannt brûlé quemado queimada bruciato",
        _Weight.DECISIVE,
    ),
    _Cover(
        "#ededed #bfbfbf", "cloud wolke wolken nuage nube nuvem nuvens nuvole 云", _Weight.DECISIVE
    ),
    _Cover("#262626 #595966", "shadow schatten ombre sombra ombra schaduw 阴影", _Weight.DECISIVE),
)
_NEGATIONS = frozenset({"no", "non", "not", "nicht", "kein", "nao", "geen"})
# What follows one of these is the lesser part of a class, as in "grass with trees".
_JOINING_WORDS = frozenset({"and", "or", "with", "without", "und", "mit", "et", "avec", "y", "con"})


def expected_shades(name: str) -> tuple[str, ...]:
    """Return the colours that suit a class of this name, best first, or none if it is unknown.

    Of words with equal weight the last decides, so a forest road is a road.
    """
    found: list[_Cover] = []
    previous = ""
    for word in _words(name):
        if found and word in _JOINING_WORDS:
            break
        forms = (word, word.removesuffix("s"), word.removesuffix("es"))
        cover = next(filter(None, map(_covers_by_word().get, forms)), None)
        if cover and previous in _NEGATIONS:
            break
        if cover:
            found.append(cover)
        previous = word
    if not found:
        return ()
    return tuple(max(reversed(found), key=lambda cover: cover.weight).shades.split())


@cache
def _covers_by_word() -> dict[str, _Cover]:
    return {word: cover for cover in _COVERS for word in _words(cover.words)}


def _words(text: str) -> list[str]:
    """Return the runs of letters, in lower case and without accents. `BareSoil` is two."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.findall(r"[^\W\d_]+", plain)
