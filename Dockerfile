FROM python:3.11-slim-bookworm AS build
COPY pyproject.toml README.md /src/
COPY gateway /src/gateway
RUN python -m venv /opt/gateway \
    && /opt/gateway/bin/pip install --no-cache-dir --disable-pip-version-check /src

FROM python:3.11-slim-bookworm
COPY --from=build /opt/gateway /opt/gateway
# Group 20 is dialout, which owns the serial ports on Debian and Ubuntu.
RUN install -d -o 10001 -g 20 -m 700 /var/lib/gateway
ENV PATH=/opt/gateway/bin:$PATH \
    GATEWAY_CONFIG=/etc/gateway/gateway.yaml
USER 10001:20
VOLUME /var/lib/gateway
HEALTHCHECK --interval=60s --timeout=15s --start-period=30s CMD ["gateway", "status", "--check"]
STOPSIGNAL SIGTERM
ENTRYPOINT ["gateway"]
CMD ["run"]
