#!/bin/bash
# Fetch only the files that one subject needs from a DataLad dataset, run, and drop what was fetched.
#   workflows/datalad-subject.sh DATASET OUTPUT SUBJECT [options of bids_fc]
# DATASET may be a table of runs that lies in the dataset. BIDS_FC says how to start the app (default: bids_fc).
set -euo pipefail

if (($# < 3)); then
    echo "usage: $0 DATASET OUTPUT SUBJECT [options of bids_fc]" >&2
    exit 64
fi
derivatives=$(realpath -s "$1")
dataset=$derivatives
[[ -d $derivatives ]] || dataset=$(dirname "$derivatives")/$(git -C "$(dirname "$derivatives")" rev-parse --show-cdup)
# A container has a working folder of its own, in which a relative path would be lost.
output=$(realpath -sm "$2")
subject=sub-${3#sub-}
read -ra app <<<"${BIDS_FC:-bids_fc}"
run=("${app[@]}" "$derivatives" "$output" participant --participant-label "$subject" "${@:4}")
mkdir -p "$output"

# --containall empties the environment, apart from variables with these prefixes.
if [[ -v CUDA_VISIBLE_DEVICES ]]; then
    export {APPTAINER,SINGULARITY}ENV_CUDA_VISIBLE_DEVICES="$CUDA_VISIBLE_DEVICES"
fi

needed=$("${run[@]}" --list-files)
absent=()
own=()
while IFS= read -r file; do
    [[ -e $file ]] && continue
    absent+=("$file")
    # Files that subjects share, such as an atlas, stay: another job may be reading them.
    if [[ -d $derivatives ]]; then
        [[ $file == "$dataset"/sub-* ]] && own+=("$file")
    else
        [[ ${file#"$(dirname "$derivatives")"} =~ [^0-9]"${subject#sub-}"[^0-9] ]] && own+=("$file")
    fi
done <<<"$needed"

if ((${#own[@]})); then
    trap 'datalad drop --dataset "$dataset" -- "${own[@]}"' EXIT
fi
if ((${#absent[@]})); then
    datalad get --dataset "$dataset" -- "${absent[@]}"
fi
"${run[@]}"

if [[ ! -d $output/$subject && " ${*:4} " != *" --dry-run "* ]]; then
    trap - EXIT
    echo "The results did not reach $output, so the inputs were kept. Bind that folder into the container." >&2
    exit 73
fi
