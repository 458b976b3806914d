#!/usr/bin/env bash
# One hsiscale command in one allocation, over TLS. Submit it from a folder that all nodes share:
#   sbatch deploy/slurm/job.sbatch classify scene.tif --labels plots.gpkg -o map.tif --resume
#SBATCH --job-name=hsiscale
#SBATCH --ntasks=8             # EDIT: workers
#SBATCH --cpus-per-task=4      # EDIT: threads in each
#SBATCH --mem-per-cpu=2G       # EDIT
#SBATCH --time=04:00:00        # EDIT
#SBATCH --requeue
#SBATCH --no-kill
set -euo pipefail

deploy=${HSISCALE_DEPLOY:-deploy}  # EDIT: this repository's deploy folder
interface=${HSISCALE_INTERFACE:-}  # EDIT: the cluster's network, such as ib0; empty for the default
# EDIT: activate the environment that has hsiscale[cluster], unless it was active at submission.

hsiscale compile --quiet  # On all of this node's cores; nodes like it then share the kernels.
private=$(mktemp -d "$PWD/.hsiscale-$SLURM_JOB_ID-XXXXXX")
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$private"' EXIT
trap 'exit 143' TERM
settings=$(bash "$deploy/make-certificates.sh" "$private")
while IFS= read -r setting; do export "${setting?}"; done <<<"$settings"

network=(--protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)
network+=(--scheduler-file "$private/scheduler.json" ${interface:+--interface "$interface"})
dask scheduler --port 0 "${network[@]}" &
until [[ -s $private/scheduler.json ]]; do
    kill -0 $!
    sleep 0.2
done

threads=${SLURM_CPUS_PER_TASK:-1}
memory=${SLURM_MEM_PER_CPU:+$((SLURM_MEM_PER_CPU * threads))MiB}
srun --no-kill --kill-on-bad-exit=0 --wait=0 --cpus-per-task="$threads" \
    dask worker --nthreads "$threads" --memory-limit "${memory:-auto}" "${network[@]}" &

# In the background, so that a signal from Slurm reaches the trap at once.
hsiscale "$@" --scheduler "$private/scheduler.json" &
client=$!
while kill -0 "$client" 2>/dev/null; do
    if (($(jobs -r | wc -l) < 3)) && kill -0 "$client" 2>/dev/null; then
        echo "The scheduler or all the workers have ended. Submit again with --resume." >&2
        exit 1
    fi
    sleep 1
done
wait "$client"
