model_name_or_path: google/gemma-2-2b-it
output_dir: runs/gemma-head
dataset_name: trl-lib/ultrafeedback_binarized
readout: middle
label_budget: 2000
query_size: 50
dtype: bfloat16
save_strategy: "no"
