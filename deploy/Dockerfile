# One image for the coordinator and for a site's agent. Build it from the repository's root:
#   docker build --file deploy/Dockerfile --tag macomss .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE* ./
COPY shared shared
COPY coordinator coordinator
COPY site_agent site_agent
COPY deploy/macomss_cli deploy/macomss_cli
RUN python -m venv /opt/macomss && /opt/macomss/bin/pip install --no-cache-dir ".[postgres,formats]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/macomss /opt/macomss
# 999 is also the user of the PostgreSQL image, which reads an owner-only password file that this one writes.
# A new volume takes its owner from the folder that it is mounted on, so each mount point is made here.
RUN groupadd --gid 999 macomss && useradd --uid 999 --gid 999 --home-dir /state --no-create-home macomss \
    && install -d -o 999 -g 999 -m 700 /state /secrets /handover \
        /handover/university /handover/regional /handover/community
ENV PATH=/opt/macomss/bin:$PATH
ENV MACOMSS_COORDINATOR_STATE=/state
ENV MACOMSS_SITE_STATE=/state
# Kernels are compiled on first use, and the installed package cannot be written to.
ENV NUMBA_CACHE_DIR=/state/kernels
USER 999:999
WORKDIR /state
CMD ["macomss", "--help"]
