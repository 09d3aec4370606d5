#!/bin/bash
# Fetch only the files that one subject needs from a DataLad dataset, run, and drop what was fetched.
#   workflows/datalad-subject.sh DATASET OUTPUT SUBJECT [options of bids_fc]
# BIDS_FC says how to start the app (default: bids_fc).
set -euo pipefail

if (($# < 3)); then
    echo "usage: $0 DATASET OUTPUT SUBJECT [options of bids_fc]" >&2
    exit 64
fi
dataset=$(realpath -s "$1")
read -ra app <<<"${BIDS_FC:-bids_fc}"
run=("${app[@]}" "$dataset" "$2" participant --participant-label "$3" "${@:4}")

needed=$("${run[@]}" --list-files)
absent=()
own=()
while IFS= read -r file; do
    [[ -e $file ]] && continue
    absent+=("$file")
    # Files that subjects share, such as an atlas, stay: another job may be reading them.
    [[ $file == "$dataset"/sub-* ]] && own+=("$file")
done <<<"$needed"

if ((${#own[@]})); then
    trap 'datalad drop --dataset "$dataset" -- "${own[@]}"' EXIT
fi
if ((${#absent[@]})); then
    datalad get --dataset "$dataset" -- "${absent[@]}"
fi
"${run[@]}"
