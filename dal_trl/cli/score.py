"""`dal-trl score RUN FILE`."""

from dal_trl.cli.common import write_lines
from dal_trl.cli.rewards import load_reward, reward_parser
from dal_trl.data.shapes.candidates import columns_of, read_candidates


def run(argv: list[str]) -> None:
    args = reward_parser("score", "`prompt` with `completion` or `responses`, or a file of pairs.").read(argv)
    rows = read_candidates(args.source, args.options)
    lines = [
        {"row": row, "id": found.id, "index": index, "prompt": found.prompt, "completion": response}
        for row, found in enumerate(rows)
        for index, response in enumerate(found.responses)
    ]
    prompts, completions = ([line[key] for line in lines] for key in ("prompt", "completion"))
    templates = [found.template for found in rows for _ in found.responses]
    rewards = load_reward(args).rewards(prompts, completions, templates=templates, columns=columns_of(rows))
    figures = zip(lines, rewards.mean.tolist(), rewards.std.tolist(), rewards.lower.tolist(), strict=True)
    write_lines((line | {"mean": mean, "std": std, "lower": lower} for line, mean, std, lower in figures), args.output)
