"""The list of classes, with their colours, keys and counts."""

from __future__ import annotations

from qgis.PyQt.QtCore import Qt, pyqtSignal
from qgis.PyQt.QtGui import QColor, QIcon, QPixmap
from qgis.PyQt.QtWidgets import QHeaderView, QInputDialog, QTreeWidget, QTreeWidgetItem

from .labels import LabelClass

KEYS = "1234567890"


class ClassList(QTreeWidget):
    """It takes no keys itself, so that they all reach the canvas."""

    chosen = pyqtSignal(str)
    renamed = pyqtSignal(str, str)

    def __init__(self) -> None:
        super().__init__(rootIsDecorated=False, minimumHeight=110)
        self.classes: list[LabelClass] = []
        self.may_rename = True
        self.setHeaderLabels(["Key", "Class", "Count"])
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setToolTip("Double-click a class to rename it, or to merge it with another.")
        self.header().setStretchLastSection(False)
        self.header().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.header().setSectionResizeMode(1, QHeaderView.ResizeMode.Stretch)
        self.itemPressed.connect(lambda item: self.chosen.emit(item.text(1)))
        self.itemDoubleClicked.connect(self._rename)

    def show_classes(self, classes: list[LabelClass], current: str) -> None:
        self.classes = classes
        while self.topLevelItemCount() > len(classes):
            self.takeTopLevelItem(len(classes))
        for row, (name, colour, count) in enumerate(classes):
            item = self.topLevelItem(row) or QTreeWidgetItem(self)
            for column, text in enumerate([KEYS[row : row + 1], name, f"{count:,}"]):
                item.setText(column, text)
            swatch = QPixmap(14, 14)
            swatch.fill(QColor(colour or "white"))
            icon = QIcon(swatch)
            icon.addPixmap(swatch, QIcon.Mode.Selected)
            item.setIcon(1, icon)
            item.setSelected(name == current)

    def _rename(self, item: QTreeWidgetItem) -> None:
        if self.may_rename:
            old = item.text(1)
            prompt = "Type a new name, or that of another class to merge the two:"
            new, is_accepted = QInputDialog.getText(self, "Rename or merge", prompt, text=old)
            if is_accepted and new != old:
                self.renamed.emit(old, new)
