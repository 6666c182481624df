# Launch it under TRL's fsdp2.yaml or zero3.yaml, as docs/scaling.md shows. It has not been run.
model_name_or_path: google/gemma-7b-it
output_dir: runs/gemma-7b-full
dataset_name: trl-lib/ultrafeedback_binarized
tune: full
readout: last
label_budget: 20000
query_size: 1024
dtype: bfloat16
save_steps: 100
learning_rate: 5.0e-6
num_train_epochs: 1
per_device_train_batch_size: 4
