# Build it from the root of the checkout:
#   docker build --file infra/Dockerfile --tag cloudrestic .
#
# The entry point is the command line. Override it for Cloud Run:
#   a job       python -m cloudrestic.serverless.gcp [EVENT_JSON ...]
#   a function  functions-framework

FROM python:3.13-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/cloudrestic \
    && /opt/cloudrestic/bin/pip install --no-cache-dir --constraint constraints.txt ".[gcp]"

FROM python:3.13-slim-bookworm
RUN useradd --uid 10001 --create-home cloudrestic
COPY --from=build /opt/cloudrestic /opt/cloudrestic
COPY --chown=10001 infra/gcp/function.py /opt/function/function.py
ENV PATH=/opt/cloudrestic/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    FUNCTION_SOURCE=/opt/function/function.py \
    FUNCTION_TARGET=on_event \
    FUNCTION_SIGNATURE_TYPE=cloudevent
USER 10001
WORKDIR /home/cloudrestic
ENTRYPOINT ["cloudrestic"]
CMD ["--help"]
