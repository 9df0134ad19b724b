FROM python:3.12-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/clearslot \
    && /opt/clearslot/bin/pip install --no-cache-dir --constraint constraints.txt '.[archive,cluster]'

FROM python:3.12-slim
COPY --from=build /opt/clearslot /opt/clearslot
# A generic CPU, so that the kernel compiled here is found in the cache on whichever host runs it.
ENV PATH=/opt/clearslot/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/clearslot \
    NUMBA_CPU_NAME=generic \
    CLEARSLOT_HOST=0.0.0.0
RUN useradd --system --uid 10001 clearslot \
    && install -d -o clearslot /var/cache/clearslot /data
USER 10001
WORKDIR /data
RUN python -m app.service.warmup
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=8s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]
ENTRYPOINT ["clearslot"]
CMD ["serve"]
