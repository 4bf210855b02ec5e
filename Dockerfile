# Any Debian image with Python 3.11 or later and its venv module. See docs/compose.md.
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}

ENV PATH=/opt/cacd/bin:$PATH CACD_STATE_DIR=/var/lib/cacd

# The dependencies come first, so that a change to the code does not install them again.
# Slim images ship no bytecode, and a read-only container would compile the library at each start.
COPY pyproject.toml requirements.lock deploy/docker/requirements.py /src/
RUN cd /src \
    && python3 -m venv /opt/cacd \
    && python requirements.py > requirements.txt \
    && pip install --quiet --no-cache-dir --disable-pip-version-check --no-compile \
        --constraint requirements.lock --requirement requirements.txt \
    && rm -rf /opt/cacd/lib/python3*/site-packages/numpy/tests \
        /opt/cacd/lib/python3*/site-packages/numpy/*/tests \
    && python -m compileall -q -j 0 /opt/cacd/lib \
    && python -m compileall -q -j 0 -x '/(tests?|site-packages|idlelib|lib2to3)/' \
        "$(python -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')" \
    && echo 'cacd:x:7400:7400::/var/lib/cacd:/bin/false' >> /etc/passwd \
    && echo 'cacd:x:7400:' >> /etc/group \
    && install -d -o 7400 -g 7400 -m 0700 /var/lib/cacd /var/lib/cacd-join

COPY . /src/
RUN pip install --quiet --no-cache-dir --disable-pip-version-check --no-deps --no-build-isolation /src \
    && cp -r /src/deploy/docker /opt/compose \
    && chmod -R a+rX /opt/compose

USER 7400:7400
CMD ["cacd", "--help"]
