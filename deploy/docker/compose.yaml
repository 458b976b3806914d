# A scheduler, workers and one job, on a network with no way in or out. From this folder:
#   docker compose up --build --exit-code-from job
x-common: &common
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  user: "1000:1000" # EDIT: the owner of the data folder
  init: true
  working_dir: /data
  volumes:
    - ./data:/data # EDIT: the folder with the scene and the labels

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "4", --memory-limit, 8GiB, --no-dashboard]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2 # EDIT
  job:
    <<: *common
    # EDIT: the job
    command: hsiscale classify scene.tif --labels plots.gpkg -o map.tif --resume --scheduler tcp://scheduler:8786
    depends_on: [scheduler, worker]

networks:
  default:
    internal: true # EDIT: false to read from S3 or HTTP
