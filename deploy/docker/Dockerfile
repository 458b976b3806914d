# From the repository's root: docker build -f deploy/docker/Dockerfile -t hsiscale .
FROM python:3.12-slim

# rasterio's wheels need libexpat.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md LICENSE /source/
COPY hsiscale /source/hsiscale
RUN pip install --no-cache-dir "/source[cluster]" && rm -rf /source
# These kernels serve processors like the builder's. Others compile their own into /tmp/cache.
RUN hsiscale compile

ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
RUN useradd --uid 1000 --create-home analyst
USER 1000
WORKDIR /home/analyst
CMD ["hsiscale", "--help"]
