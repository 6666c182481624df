# Add --model_name_or_path, and --dataset_name with the test split of HH-RLHF's helpful data.
teachers: recipes/teachers/simulated.yaml
budgets: [200, 400, 800]
