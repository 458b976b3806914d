"""For scripts that run inside QGIS: a user's mouse and keys, which Qt routes as it does real ones."""

import os
import time

import pyplugin_installer
import qgis.utils
from qgis.core import QgsPointXY
from qgis.PyQt.QtCore import QPoint, Qt, QTimer
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QApplication
from qgis_windows import wait

canvas = qgis.utils.iface.mapCanvas()
LEFT, RIGHT = Qt.MouseButton.LeftButton, Qt.MouseButton.RightButton
PLAIN, CONTROL = Qt.KeyboardModifier.NoModifier, Qt.KeyboardModifier.ControlModifier
SHIFT = Qt.KeyboardModifier.ShiftModifier


def install():
    pyplugin_installer.instance().installFromZipFile(os.path.abspath("hsiscale.zip"))
    return qgis.utils.plugins["hsiscale_qgis"].panel


def until(condition, seconds=90):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "It never came about."
        wait(0.05)


def settle(panel):
    """Wait until hsiscale has answered all that it was asked."""
    wait(0.2)
    while panel.session and panel.session.connection.is_busy:
        until(lambda: not (panel.session and panel.session.connection.is_busy))
        wait(0.2)


def _in_window(widget, position):
    top = widget.window()
    QApplication.setActiveWindow(top)  # There is no window manager to do that.
    centre = widget.rect().center()
    return top.windowHandle(), widget.mapTo(top, centre if position is None else position)


def _mouse(act, widget, position, button=LEFT):
    window, at = _in_window(widget, position)
    act(window, button, PLAIN, at)
    wait(0.02)


def click(widget, position=None, button=LEFT):
    _mouse(QTest.mouseClick, widget, position, button)


def double_click(widget, position):
    _mouse(QTest.mouseDClick, widget, position)


def on_canvas(x, y):
    point = canvas.getCoordinateTransform().transform(QgsPointXY(x, y))
    return canvas.viewport(), QPoint(round(point.x()), round(point.y()))


def hover(x, y):
    QTest.mouseMove(*_in_window(*on_canvas(x, y)))
    wait(0.02)


def drag(*points):
    _mouse(QTest.mousePress, *on_canvas(*points[0]))
    for point in points:
        hover(*point)
    _mouse(QTest.mouseRelease, *on_canvas(*points[-1]))


def press(keys, modifier=PLAIN):
    """Type text, in which a newline is Enter and a NUL is Escape."""
    top = QApplication.activeModalWidget() or qgis.utils.iface.mainWindow()
    QApplication.setActiveWindow(top)
    special = {"\n": Qt.Key.Key_Return, "\0": Qt.Key.Key_Escape}
    for key in keys:
        QTest.keyClick(top.windowHandle(), special.get(key, key), modifier)
    wait(0.02)


def when_asked(*answers):
    """Type each of these, and Enter, into the next dialogs that open."""

    def answer():
        if QApplication.activeModalWidget() is None:
            QTimer.singleShot(200, answer)
            return
        press("a", CONTROL)
        press(answers[0])
        if QApplication.activePopupWidget():  # A list of files that start so.
            QApplication.activePopupWidget().hide()
        if answers[1:]:
            QTimer.singleShot(500, lambda: when_asked(*answers[1:]))
        press("\n")

    QTimer.singleShot(300, answer)
