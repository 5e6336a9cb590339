ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}
RUN apt-get update && apt-get install -y --no-install-recommends python3 python3-venv && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml requirements.lock README.md LICENSE /src/
COPY bidsbayes /src/bidsbayes
RUN python3 -m venv /opt/bidsbayes \
    && /opt/bidsbayes/bin/pip install --no-cache-dir --constraint /src/requirements.lock /src
COPY --chmod=755 entrypoint.sh /entrypoint.sh
ENTRYPOINT ["/entrypoint.sh"]
