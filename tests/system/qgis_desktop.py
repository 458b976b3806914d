"""Starts QGIS on a virtual screen, with a profile of its own, and runs a script in it.

It is Debian's, unless HSISCALE_TEST_QGIS names the folder of one from conda-forge.
"""

import os
import subprocess

# QGIS has no network here, and need not try for news, a later QGIS or plugins.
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


def _conda_variables(prefix):
    return {
        "QGIS_PREFIX_PATH": prefix,
        "PYTHONHOME": prefix,
        "PYTHONPATH": f"{prefix}/share/qgis/python",
        "GDAL_DATA": f"{prefix}/share/gdal",
        "PROJ_DATA": f"{prefix}/share/proj",
        "PROJ_NETWORK": "OFF",  # Conda's PROJ would download grids.
    }


def run_in_qgis(script, home, variables, programs=None):
    """Run the script, which must end QGIS. `home` is its working folder, and holds its profile.

    `programs` is a folder to put first on the PATH.
    """
    conda = os.environ.get("HSISCALE_TEST_QGIS")
    settings = home / "profiles/default/QGIS/QGIS3.ini"
    settings.parent.mkdir(parents=True)
    settings.write_text(_SETTINGS)
    (home / "tmp").mkdir()
    environment = {
        "HOME": str(home),
        "TMPDIR": str(home / "tmp"),
        "HSISCALE_TEST_SCRIPTS": os.path.dirname(os.path.abspath(__file__)),
        "LANG": "C.UTF-8",
        "PATH": f"{programs}:/usr/bin:/bin" if programs else "/usr/bin:/bin",
        **(_conda_variables(conda) if conda else {}),
        **variables,
    }
    screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1400x900x24 -nolisten tcp"]
    program = f"{conda}/bin/qgis" if conda else "qgis"
    qgis = [program, "--nologo", "--noversioncheck", "--profiles-path", home, "--code", script]
    subprocess.run(
        ["unshare", "--net", *screen, "timeout", "600", *qgis],
        cwd=home,
        env=environment,
        check=True,
    )
