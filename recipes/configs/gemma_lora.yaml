model_name_or_path: google/gemma-2-2b-it
output_dir: runs/gemma-lora
dataset_name: trl-lib/ultrafeedback_binarized
readout: middle
label_budget: 2000
query_size: 50
dtype: bfloat16
save_strategy: "no"
use_peft: true
lora_r: 16
lora_alpha: 32
lora_target_modules: [q_proj, k_proj, v_proj, o_proj]
learning_rate: 1.0e-4
num_train_epochs: 1
per_device_train_batch_size: 4
