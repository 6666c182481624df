"""`dal-trl train`: its short help, which must not wait for TRL to be imported."""

HELP = """\
usage: dal-trl train --model_name_or_path M --dataset_name D --output_dir RUN --label_budget N [...]

Train a reward model on the most informative labels. Run it again to continue.

  dal-trl train --model_name_or_path google/gemma-2-2b-it --dataset_name pool.jsonl \\
      --readout middle --teachers teachers.yaml --cost_budget 200 --output_dir rm

  --model_name_or_path M   a name on the hub, or a folder
  --dataset_name D         the pool: a file, a saved dataset or a name on the hub
  --output_dir RUN         where the model, the ledger and people's tasks go
  --label_budget N         the most labels to buy; --cost_budget X is the most to spend
  --readout middle         reads the reward halfway up the model, which needs far fewer labels
  --teachers FILE          who can be asked, in YAML; by default the pool's own labels or votes
                           `--teachers me` is you, on a page in the browser
  --dry_run                say what the run would do and cost, and ask nobody
  --goal labels            aim at a right label on every pair, instead of a good reward
  --signals FILE           scores that the reward may use, in YAML; by default none
  --trusted NAME ...       whose preference the reward learns, besides people
  --wait                   wait for people's answers instead of stopping
  --eval_dataset_name D    held-out pairs; by default a tenth of the labelled prompts
  --existing_labels FILE   labels that are paid for already
  --columns OURS=YOURS     other column names; --answers 1=a 2=b says what labels mean
  --use_peft               train a LoRA adapter, not only the head
  --dtype bfloat16         or --load_in_4bit, for a large model
  --config FILE.yaml       any of these flags, from a file
  --help_all               every flag, TRL's too"""


def run(argv: list[str]) -> None:
    if {"-h", "--help"} & set(argv):
        print(HELP)
        return
    from dal_trl.cli.training import train

    train(["--help" if flag == "--help_all" else flag for flag in argv])
