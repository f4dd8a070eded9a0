# A scheduler, workers and an S3 server on one machine. See docs/guides/deploy.md.
name: radcop

x-radcop: &radcop
  image: radcop_dask
  pull_policy: never
  environment:
    AWS_ACCESS_KEY_ID: &key ${AWS_ACCESS_KEY_ID:?choose a key for the S3 server}
    AWS_SECRET_ACCESS_KEY: &secret ${AWS_SECRET_ACCESS_KEY:?choose a secret for the S3 server}
    AWS_ENDPOINT_URL: http://s3:7070
    AWS_DEFAULT_REGION: us-east-1

services:
  s3:
    # The lock on a store needs a PUT with If-None-Match, which this server does atomically.
    image: versity/versitygw:v1.10.0
    command: [--port, ":7070", --health, /health, posix, /data]
    environment:
      ROOT_ACCESS_KEY_ID: *key
      ROOT_SECRET_ACCESS_KEY: *secret
    volumes: ["objects:/data"]
    ports: ["127.0.0.1:7070:7070"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:7070/health"]
      interval: 5s
    restart: unless-stopped

  bucket:
    <<: *radcop
    command: [python, -c, "import s3fs; s3fs.S3FileSystem().makedirs('radcop', exist_ok=True)"]
    depends_on:
      s3: {condition: service_healthy}

  scheduler:
    <<: *radcop
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [dask, scheduler]
    # The dashboard only: whoever reaches port 8786 can run code on the cluster.
    ports: ["127.0.0.1:8787:8787"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen('http://127.0.0.1:8787/health')
      interval: 5s
      start_period: 1m
    restart: unless-stopped

  worker:
    <<: *radcop
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB]
    deploy:
      replicas: ${WORKERS:-2}
      resources:
        # Above Dask's limit, to leave room for the process that watches the worker.
        limits: {memory: 2304M}
    depends_on:
      scheduler: {condition: service_healthy}
    restart: unless-stopped

  # docker compose run --rm radcop COMMAND ...
  radcop:
    <<: *radcop
    profiles: [client]
    entrypoint:
      - tini
      - --
      - /opt/radcop/with-kernels.sh
      - sh
      - -c
      - exec radcop "$$@" --scheduler tcp://scheduler:8786
      - radcop
    command: [demo, "s3://radcop/demo"]
    depends_on:
      bucket: {condition: service_completed_successfully}
      worker: {condition: service_started}

volumes:
  objects:
