# One image for scheduler, workers and client. From the repository's root:
#   docker build --file deploy/Dockerfile --tag radcop_dask .
FROM python:3.11-slim

# rasterio's wheel needs libexpat. tini passes on the signals that a process 1 would ignore.
# Debian drops old versions from its archive, so pinning them would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 radcop \
    && install --directory --owner radcop /opt/radcop/kernels

WORKDIR /usr/src/radcop_dask
COPY pyproject.toml README.md ./
COPY radcop_dask radcop_dask
# The versions are those that pyproject.toml allows. This numba knows a kernel's source by its
# content. Older ones go by the file's time, which an image's layers need not keep exactly.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[s3]" "numba>=0.68.1"

COPY deploy/with-kernels.sh deploy/warm-up.sh /opt/radcop/

USER 1000
WORKDIR /home/radcop

# Left empty, with-kernels.sh picks a CPU that nearly all hosts can stand in for.
ARG NUMBA_CPU_NAME=""
ENV NUMBA_CPU_NAME=$NUMBA_CPU_NAME
RUN NUMBA_CACHE_DIR=/opt/radcop/kernels /opt/radcop/with-kernels.sh /opt/radcop/warm-up.sh

ENTRYPOINT ["tini", "--", "/opt/radcop/with-kernels.sh"]
CMD ["radcop", "--help"]
