"""Saving each edit of a layer at once, in a way that QGIS's Undo can still take back.

QGIS keeps edits in memory until they are saved, and saving forgets how to undo them. So after each
save, the layer's history is filled again with steps that change the file itself.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from qgis.core import QgsFeature, QgsVectorLayer
from qgis.PyQt.QtCore import QObject, QTimer, pyqtSignal
from qgis.PyQt.QtWidgets import QUndoCommand

from .signals import Signals

_MOST_STEPS = 100
_FIELD_DELETED = "A field was deleted. Undo that, or save the layer's edits yourself."


class _Change(NamedTuple):
    """Features by their `_contents`, since some formats number them anew at each save."""

    removed: dict[tuple[object, ...], QgsFeature]
    added: dict[tuple[object, ...], QgsFeature]


class _Step(QUndoCommand):
    def __init__(self, change: _Change, apply: Callable[[_Change], None]) -> None:
        super().__init__("Edit the labels")
        self.change, self._apply = change, apply

    def redo(self) -> None:
        self._apply(self.change)

    def undo(self) -> None:
        self._apply(_Change(self.change.added, self.change.removed))


class Saver(QObject):
    """`changed` follows each edit, by any tool. `before_saving` may still add to the edit."""

    changed = pyqtSignal()
    failed = pyqtSignal(str)

    def __init__(self, layer: QgsVectorLayer, before_saving: Callable[[], None]) -> None:
        super().__init__()
        self._layer = layer
        self._before_saving = before_saving
        self._steps: list[_Step] = []
        self._done: list[_Change] = []
        self._is_inert = False  # While the history is filled or discarded, the file stays as it is.
        self._layout, self._saved = self._layout_now(), self._contents()
        self._timer = QTimer(self, singleShot=True, interval=0, timeout=self.save)
        self._signals = Signals(
            (layer.undoStack().indexChanged, self._on_edit),
            (layer.dataChanged, self._on_edit),
            (layer.subsetStringChanged, self._on_edit),
            (layer.editingStarted, self._on_edit),
            (layer.editingStopped, self._on_edit),
            (layer.beforeRollBack, self._on_roll_back),
        )
        self._on_edit()

    def close(self) -> None:
        self._signals.disconnect()
        self._timer.stop()
        self._is_inert = True
        if not self._has_edits():
            self._layer.undoStack().clear()

    def save(self) -> None:
        layer = self._layer
        if layer.isEditCommandActive():
            self._timer.start(50)
            return
        if self._has_edits():
            self._before_saving()
            loses_a_field = layer.editBuffer().deletedAttributeIds()  # No step could restore it.
            if loses_a_field or not layer.commitChanges(False):
                self._timer.stop()
                errors = " ".join(map(str.strip, layer.commitErrors()))
                self.failed.emit(_FIELD_DELETED if loses_a_field else errors)
                self.changed.emit()
                return
        before, self._saved = self._saved, self._contents()
        change = _Change(_without(before, self._saved), _without(self._saved, before))
        is_new_layout, self._layout = self._layout != self._layout_now(), self._layout_now()
        if is_new_layout or change.removed or change.added:
            self._done = [] if is_new_layout else [*self._done, change][-_MOST_STEPS:]
            self._fill_history()
        elif layer.isEditable() and not layer.undoStack().count():
            self._fill_history()
        self._is_inert = False
        layer.undoStack().setClean()
        self._timer.stop()  # What it did itself is no edit.
        self.changed.emit()

    def _on_edit(self, *details: object) -> None:
        self._timer.start(0)

    def _on_roll_back(self) -> None:
        self._is_inert = True

    def _has_edits(self) -> bool:
        history = self._layer.undoStack()
        return history.index() > 0 and not isinstance(history.command(history.index() - 1), _Step)

    def _fill_history(self) -> None:
        self._is_inert = True
        self._layer.undoStack().clear()
        self._steps = [_Step(change, self._apply) for change in self._done]
        for step in self._steps:
            self._layer.undoStack().push(step)

    def _apply(self, change: _Change) -> None:
        if self._is_inert:
            return
        file, now = self._layer.dataProvider(), self._contents()
        file.deleteFeatures([now[key].id() for key in change.removed if key in now])
        file.addFeatures(list(change.added.values()))
        self._saved = self._contents()
        is_undone = bool(self._done) and change.added is self._done[-1].removed
        self._done = self._done[:-1] if is_undone else [*self._done, change]
        self._layer.updateExtents()
        self._layer.dataChanged.emit()
        self._layer.triggerRepaint()

    def _layout_now(self) -> tuple[object, ...]:
        file = self._layer.dataProvider()
        return file.dataSourceUri(), file.subsetString(), file.fields().names()

    def _contents(self) -> dict[tuple[object, ...], QgsFeature]:
        found: dict[tuple[object, ...], QgsFeature] = {}
        for feature in self._layer.dataProvider().getFeatures():
            key: tuple[object, ...] = bytes(feature.geometry().asWkb()), str(feature.attributes())
            while key in found:  # It was drawn twice.
                key = (key,)
            found[key] = feature
        return found


def _without(
    features: dict[tuple[object, ...], QgsFeature], others: dict[tuple[object, ...], QgsFeature]
) -> dict[tuple[object, ...], QgsFeature]:
    return {key: feature for key, feature in features.items() if key not in others}
