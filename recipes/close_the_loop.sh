#!/usr/bin/env bash
# Label, train the policy, sample where the reward is unsure, and label again: one turn for each budget.
#
#   recipes/close_the_loop.sh REWARD_BASE POLICY POOL.jsonl TEACHERS.yaml PROMPTS OUTPUT BUDGET...
#
# Run it from a clone. Budgets count all labels so far. PROMPTS is the dataset for GRPO, and the pool grows in place.
# GRPO_FLAGS and SAMPLE_FLAGS are passed on to those steps.
set -euo pipefail
base=$1 policy=$2 pool=$3 teachers=$4 prompts=$5 output=$6
shift 6

for budget in "$@"; do
    dal-trl train --model_name_or_path "$base" --readout middle --dataset_name "$pool" --teachers "$teachers" \
        --label_budget "$budget" --wait --output_dir "$output/reward"
    accelerate launch -m recipes.grpo --config recipes/configs/grpo.yaml --model_name_or_path "$policy" \
        --dataset_name "$prompts" --reward_run "$output/reward" --output_dir "$output/policy" ${GRPO_FLAGS:-}
    if [ "$budget" != "${!#}" ]; then
        dal-trl sample "$pool" --policy "$output/policy" --run "$output/reward" --pool "$pool" ${SAMPLE_FLAGS:-}
    fi
done
