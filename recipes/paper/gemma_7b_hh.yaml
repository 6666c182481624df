model_name_or_path: google/gemma-7b-it
dataset_name: Anthropic/hh-rlhf
teachers: recipes/teachers/paper_judges.yaml
output_dir: runs/gemma-7b-hh
max_pairs: 40000
budgets: [1000, 2000, 3000, 4000, 5000]
query_size: 50
seeds: 5
