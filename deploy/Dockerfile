# One image for scheduler, workers and client. From the repository's root:
#   docker build --file deploy/Dockerfile --tag radcop_dask .
FROM python:3.11-slim

# rasterio's wheel needs libexpat. tini passes on the signals that a process 1 would ignore.
# Debian drops old versions from its archive, so pinning them would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 radcop

WORKDIR /usr/src/radcop_dask
COPY pyproject.toml README.md ./
COPY radcop_dask radcop_dask
# The versions are those that pyproject.toml allows.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[s3]"

USER 1000
WORKDIR /home/radcop

# numba reads a cache only where it can also write, which the install does not allow this user.
ENV NUMBA_CACHE_DIR=/home/radcop/kernels
RUN radcop demo warm-up --shape 40 40 --steps 1000 --workers 1 && rm -r warm-up

ENTRYPOINT ["tini", "--"]
CMD ["radcop", "--help"]
