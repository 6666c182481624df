# Launch it under TRL's fsdp2.yaml or zero3.yaml, as docs/scaling.md shows. It has not been run.
model_name_or_path: google/gemma-7b-it
output_dir: runs/gemma-7b-lora
dataset_name: trl-lib/ultrafeedback_binarized
readout: middle
label_budget: 5000
query_size: 256
dtype: bfloat16
save_steps: 50
use_peft: true
lora_r: 16
lora_alpha: 32
lora_target_modules: [q_proj, k_proj, v_proj, o_proj]
learning_rate: 1.0e-4
num_train_epochs: 1
per_device_train_batch_size: 4
