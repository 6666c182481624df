"""Writes the .npz that the simulated benchmarks read, from a file of labelled pairs and a model."""

import numpy as np

from dal_trl.data.records import digest
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.features.loading import load_classifier
from dal_trl.features.records import embed_records
from recipes.benchmarks.common import parser_for
from recipes.benchmarks.people import with_blank_line


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("pairs")
    parser.add_argument("output")
    parser.add_argument("--model_name_or_path", required=True)
    args = parser.parse_args()
    records = [with_blank_line(record) for record in read_pairs(args.pairs).records if record.is_decided]
    records, z = embed_records(records, *load_classifier(args.model_name_or_path))
    towards_chosen = z.numpy() * np.array([[1 if record.b_is_better else -1] for record in records], np.float32)
    # Only differences are used, so one row of zeros stands for every rejected side.
    np.savez(
        args.output,
        features=np.r_[towards_chosen, 0 * towards_chosen[:1]],
        chosen=np.arange(len(z)),
        rejected=np.full(len(z), len(z)),
        prompt=np.unique([digest(record.pair.prompt) for record in records], return_inverse=True)[1],
        category=[record.pair.category or "" for record in records],
        length_difference=[record.length_lead for record in records],
    )


if __name__ == "__main__":
    main()
