"""Starts Debian's QGIS on a virtual screen, with a profile of its own, and runs a script in it."""

import subprocess

# Nothing is fetched: no news, and no check for a later QGIS or for plugins.
_SETTINGS = """\
[core]
NewsFeed\\httpsfeedqgisorg\\disabled=true
[qgis]
checkVersion=false
[app]
plugin_installer\\checkOnStart=false
projections\\promptWhenMultipleTransformsExist=false
[PythonPlugins]
processing=true
MetaSearch=false
db_manager=false
grassprovider=false
otbprovider=false
sagaprovider=false
"""


def run_in_qgis(script, home, variables):
    """Run the script, which must end QGIS. `home` is its working folder, and holds its profile."""
    settings = home / "profiles/default/QGIS/QGIS3.ini"
    settings.parent.mkdir(parents=True)
    settings.write_text(_SETTINGS)
    (home / "tmp").mkdir()
    environment = {
        "HOME": str(home),
        "TMPDIR": str(home / "tmp"),
        "LANG": "C.UTF-8",
        "PATH": "/usr/bin:/bin",
        **variables,
    }
    screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1400x900x24 -nolisten tcp"]
    qgis = ["qgis", "--nologo", "--noversioncheck", "--profiles-path", home, "--code", script]
    subprocess.run([*screen, "timeout", "600", *qgis], cwd=home, env=environment, check=True)
