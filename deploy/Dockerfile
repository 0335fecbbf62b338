# Build from the repository's root: docker build -f deploy/Dockerfile -t ppdist:0.1.0 .
FROM python:3.11.13-slim-bookworm

# The rasterio wheel needs libexpat, which the slim image leaves out.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /source
COPY pyproject.toml README.md LICENSE deploy/constraints.txt ./
COPY ppdist ppdist
RUN pip install --no-cache-dir --only-binary :all: --constraint constraints.txt ".[s3]" \
    && useradd --create-home --uid 10001 ppdist

USER 10001
WORKDIR /home/ppdist
ENV NUMBA_CACHE_DIR=/tmp/numba
CMD ["ppdist", "--help"]
