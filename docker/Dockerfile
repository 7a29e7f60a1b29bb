# One image for every role. Build it from the top of the repository:
#   docker build -f docker/Dockerfile -t dagrun:1.0.0 .
FROM python:3.11-slim AS build
ARG EXTRAS=blobs,flower,metrics,otel
RUN python -m venv /opt/dagrun
WORKDIR /source
COPY pyproject.toml README.md constraints.txt ./
COPY dagrun dagrun
RUN /opt/dagrun/bin/pip install --no-cache-dir --constraint constraints.txt ".[${EXTRAS}]"
COPY docker/requirements.txt ./
RUN /opt/dagrun/bin/pip install --no-cache-dir --constraint constraints.txt -r requirements.txt

FROM python:3.11-slim
# tini collects the processes that a killed step leaves without a parent.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /tmp dagrun \
    && install --directory --owner dagrun --group dagrun /data
COPY --from=build /opt/dagrun /opt/dagrun
ENV PATH=/opt/dagrun/bin:$PATH PYTHONUNBUFFERED=1
WORKDIR /app
COPY workers workers
COPY examples examples
# A number, so that Kubernetes can check runAsNonRoot.
USER 10001:10001
ENTRYPOINT ["tini", "--", "dagrun"]
CMD ["worker", "-I", "workers"]
