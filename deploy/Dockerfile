# Build from the repository's root: docker build -f deploy/Dockerfile -t dplq:local .
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
COPY deploy/*.txt ./
# The tools stay in this stage; the environment that ships has no pip.
RUN python -m venv /tools && /tools/bin/pip install -r build-requirements.txt \
 && python -m venv --without-pip /opt/dplq \
 && /tools/bin/pip --python /opt/dplq/bin/python install --only-binary :all: -r requirements.txt
COPY . .
RUN /tools/bin/pip wheel --no-build-isolation --no-deps . \
 && /tools/bin/pip --python /opt/dplq/bin/python install --no-index "$(echo dplq-*.whl)[modbus,mqtt]"

FROM ${BASE_IMAGE}
# A new volume takes the owner and mode of the folder that it is mounted on. /state is open to any user,
# since a generated Compose file runs as whoever owns the bundles. /deployment is for compose.yaml here.
RUN useradd --uid 10001 --create-home dplq \
 && install -d -m 1777 /state \
 && install -d -o dplq -g dplq -m 700 /bundle /deployment /deployment/cloud /deployment/operator /deployment/agents \
      $(for n in 1 2 3 4 5; do echo /deployment/agents/north-$n /deployment/agents/south-$n; done)
COPY --from=build /opt/dplq /opt/dplq
ENV PATH=/opt/dplq/bin:$PATH
USER 10001
WORKDIR /home/dplq
ENTRYPOINT ["dplq"]
CMD ["--help"]
