# From the top of the repository: docker build -f consumers/Dockerfile -t streamsketch .
FROM python:3.11.13-slim-bookworm

# "fast", or "fast,demo" for an image that can also feed the flights data.
ARG EXTRAS=fast
COPY pyproject.toml README.md LICENSE /source/
COPY streamsketch /source/streamsketch
RUN pip install --no-cache-dir "/source[${EXTRAS}]" \
    && rm -r /source \
    && useradd --uid 10001 --create-home streamsketch \
    && install -d -o streamsketch /state /kernels
COPY consumers/*.toml /consumers/

USER 10001
# Beyond loopback, the service starts only with STREAMSKETCH_TOKEN or --no-auth.
ENV STREAMSKETCH_LISTEN=0.0.0.0:8750 STREAMSKETCH_STATE=/state
# For a generic processor, as the image may run on another machine than the one that built it.
ENV NUMBA_CACHE_DIR=/kernels NUMBA_CPU_NAME=generic
RUN python -m streamsketch.precompile
VOLUME /state
EXPOSE 8750
HEALTHCHECK --interval=10s --start-period=20s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8750/healthz')"]
ENTRYPOINT ["streamsketch"]
CMD ["--help"]
