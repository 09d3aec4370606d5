#!/bin/bash
# One array task for each subject, then a group job that starts when all have succeeded.
#   workflows/slurm-array.sh DERIVATIVES OUTPUT [options of bids_fc]
#
#   DERIVATIVES may be a table of runs.
#   SUBJECTS="07 12"    submit only these, such as the ones that failed; the group job still takes everyone
#   BIDS_FC="apptainer run --containall -B /data bids_fc.sif"    how to start the app (default: bids_fc)
#   SBATCH_OPTIONS="--partition=short --mem=8G"                  added to all jobs
#   ARRAY_SIZE=500      the most tasks in one array (default: what Slurm's MaxArraySize allows)
set -euo pipefail

if (($# < 2)); then
    echo "usage: $0 DERIVATIVES OUTPUT [options of bids_fc]" >&2
    exit 64
fi
derivatives=$(realpath -s "$1")
output=$(realpath -sm "$2")
shift 2
read -ra app <<<"${BIDS_FC:-bids_fc}"
read -ra own_options <<<"${SBATCH_OPTIONS:-}"
read -ra subjects <<<"${SUBJECTS:-}"
if ((${#subjects[@]} == 0)) && [[ -f $derivatives ]]; then
    # The app reads a table of runs however it was saved, and names its faults before anything is submitted.
    loud=()
    for option in "$@"; do
        [[ $option == -q || $option == --quiet ]] || loud+=("$option")
    done
    runs=$("${app[@]}" "$derivatives" "$output" participant --dry-run "${loud[@]}") || [[ $? == 1 ]]
    readarray -t subjects < <(grep -oE '^sub-[A-Za-z0-9+]+' <<<"$runs" | awk '!seen[$0]++')
elif ((${#subjects[@]} == 0)); then
    for folder in "$derivatives"/sub-*/; do
        [[ -d $folder ]] && subjects+=("$(basename "$folder")")
    done
fi
if ((${#subjects[@]} == 0)); then
    echo "$derivatives has no sub-* folders. Give the output folder of fMRIPrep, or a table of runs." >&2
    exit 16
fi

mkdir -p "$output/logs"
# Slurm refuses --mem beside --mem-per-cpu.
memory=(--mem=3G)
[[ ${SBATCH_OPTIONS:-} == *--mem* ]] && memory=()
submit=(sbatch --parsable --cpus-per-task=2 "${memory[@]}" --time=01:00:00 "${own_options[@]}")

# Arguments reach the jobs as arguments, never as text of the script, so any path is safe. They are the subjects,
# the number of words that come before the options, and the command.
job_script() {
    cat <<'JOB'
#!/bin/bash
read -ra subjects <<<"$1"
start=("${@:3:$2}")
shift "$(($2 + 2))"
# --containall empties the environment, so the app is told what the job has.
resources=(--nprocs "$SLURM_CPUS_PER_TASK")
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_PER_TASK))}
((megabytes)) && resources+=(--mem "$megabytes")
if [[ -v CUDA_VISIBLE_DEVICES ]]; then
    export {APPTAINER,SINGULARITY}ENV_CUDA_VISIBLE_DEVICES="$CUDA_VISIBLE_DEVICES"
fi
if ((${#subjects[@]})); then
    echo "Subject: ${subjects[SLURM_ARRAY_TASK_ID - 1]}"
    set -- "$@" --participant-label "${subjects[SLURM_ARRAY_TASK_ID - 1]}"
fi
exec "${start[@]}" "${resources[@]}" "$@"
JOB
}
start=($((${#app[@]} + 3)) "${app[@]}" "$derivatives" "$output")

# Task numbers start at 1 and must stay below MaxArraySize, so a large study takes several arrays.
limit=$(scontrol show config 2>/dev/null | awk '$1 == "MaxArraySize" { print $3 }') || true
size=${ARRAY_SIZE:-$((${limit:-1001} - 1))}
if [[ ! $size =~ ^[1-9][0-9]*$ ]]; then
    echo "An array cannot have $size tasks. Check ARRAY_SIZE and Slurm's MaxArraySize." >&2
    exit 64
fi
arrays=()
for ((first = 0; first < ${#subjects[@]}; first += size)); do
    batch=("${subjects[@]:first:size}")
    array=$(job_script | "${submit[@]}" --job-name=bids_fc --array="1-${#batch[@]}" \
        --output="$output/logs/%A_%a.log" /dev/stdin "${batch[*]}" "${start[@]}" participant "$@")
    arrays+=("${array%%;*}")
done
after=afterok$(printf ':%s' "${arrays[@]}")
group=$(job_script | "${submit[@]}" --job-name=bids_fc-group --dependency="$after" --kill-on-invalid-dep=yes \
    --output="$output/logs/%j_group.log" /dev/stdin "" "${start[@]}" group "$@")
echo "Submitted array ${arrays[*]} (${#subjects[@]} subjects) and group job ${group%%;*}. Logs: $output/logs"
