# One image for every role. It keeps to the classic syntax, so that it builds without BuildKit.
ARG BASE=python:3.11-slim-bookworm
# BASE with whatever pip needs to find packages. `make image-offline` puts the wheels in it.
ARG BUILDER=${BASE}

FROM ${BUILDER} AS build
# Extras of the package, such as "galois,scipy".
ARG EXTRAS=""
ENV PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_NO_CACHE_DIR=1
WORKDIR /src
COPY pyproject.toml constraints.txt deploy/image/requirements.py ./
RUN python3 -m venv /opt/csacodes \
    && python3 requirements.py "${EXTRAS}" > requirements.txt \
    && /opt/csacodes/bin/pip install --only-binary :all: -c constraints.txt -r requirements.txt
# The base has no C compiler, and pip can install this one. It stays behind in this stage.
RUN python3 -m venv /opt/zig && /opt/zig/bin/pip install --only-binary :all: -c constraints.txt ziglang
COPY README.md LICENSE hatch_build.py ./
COPY services services
COPY deploy/image/healthcheck deploy/image/authority.py deploy/image/enrol.py /opt/csacodes/bin/
RUN CC="/opt/zig/bin/python -m ziglang cc -s -mcpu=baseline" /opt/csacodes/bin/pip install --no-deps . \
    && /opt/csacodes/bin/pip uninstall --yes pip setuptools \
    && find /opt/csacodes -type d -name tests -prune -exec rm -r {} + \
    && chmod -R a+rX /opt/csacodes

FROM ${BASE}
# A new volume on /authority or /store takes that folder's owner.
RUN useradd --uid 10001 --user-group --home-dir /tmp --no-create-home csacodes \
    && install -d -o csacodes -g csacodes -m 700 /authority /store
COPY --from=build /opt/csacodes /opt/csacodes
ENV PATH=/opt/csacodes/bin:/usr/local/bin:/usr/bin:/bin \
    NUMBA_CACHE_DIR=/tmp/numba \
    OPENBLAS_NUM_THREADS=1 \
    CSACODES_HEALTH_PORT=7709
USER 10001:10001
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["healthcheck"]
ENTRYPOINT ["csacodes"]
CMD ["--help"]
