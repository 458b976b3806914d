# How the scripts here install things. They source it from the project's root.
unset PYTHONDONTWRITEBYTECODE

# install_debian PACKAGE...
install_debian() {
    dpkg --status "$@" >/dev/null 2>&1 && return
    apt-get update --quiet
    DEBIAN_FRONTEND=noninteractive apt-get install --quiet --yes --no-install-recommends "$@"
}

# install_qgis VERSION
install_qgis() {
    [[ -e .venv-qgis-$1/bin/qgis ]] ||
        micromamba create --quiet --yes --channel conda-forge --prefix "$PWD/.venv-qgis-$1" "qgis=$1"
}

# install_seaweedfs: a real server of S3.
install_seaweedfs() {
    [[ -e .venv-seaweedfs/bin/weed ]] ||
        micromamba create --quiet --yes --channel conda-forge --prefix "$PWD/.venv-seaweedfs" seaweedfs
}

# install_newest_python: the newest that hsiscale supports.
install_newest_python() {
    [[ -e .venv-python-3.14/bin/python ]] ||
        micromamba create --quiet --yes --channel conda-forge --prefix "$PWD/.venv-python-3.14" python=3.14
}

# install_python CONDA_PLATFORM FOLDER [PACKAGE...]
install_python() {
    micromamba create --quiet --yes --channel conda-forge --platform "$1" --prefix "$2" \
        python=3.11 "${@:3}"
}

# install_wheels UV_PLATFORM FOLDER [ARGUMENT...]: hsiscale's dependencies, without hsiscale.
install_wheels() {
    .venv/bin/python -m pip install --quiet uv
    .venv/bin/uv pip install --quiet --python-platform "$1" --python-version 3.11 --target "$2" \
        --requirements pyproject.toml "${@:3}"
}
