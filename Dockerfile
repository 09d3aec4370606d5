# Any image with Python 3.11 or later and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
# "cuda" adds JAX's CUDA libraries.
ARG EXTRAS=""
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY . .
RUN sh singularity/install.sh /opt/bids_fc "${EXTRAS}"

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="bids_fc" \
      org.opencontainers.image.description="Functional connectivity from voxel-level models, as a BIDS App" \
      org.opencontainers.image.licenses="MIT"
COPY --from=build /opt/bids_fc /opt/bids_fc
RUN useradd --uid 1000 --no-create-home bids_fc
ENV PATH=/opt/bids_fc/bin:${PATH} PYTHONNOUSERSITE=1 PYTHONDONTWRITEBYTECODE=1 NO_ET=1 NIPYPE_NO_ET=1
USER 1000
WORKDIR /
ENTRYPOINT ["/opt/bids_fc/bin/bids_fc"]
