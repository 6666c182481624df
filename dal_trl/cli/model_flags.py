"""How a model is loaded, in the words that `train` uses, for every other command that loads one."""

import argparse
from typing import Any

from dal_trl._lazy import import_extra


def add_loading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("loading the model")
    group.add_argument("--dtype", choices=["auto", "float32", "bfloat16", "float16"], help="The type of the weights.")
    group.add_argument(
        "--load_in_4bit",
        nargs="?",
        const=True,
        type=truth,
        help="Quantise the model to 4 bits. A run that was trained so is loaded so anyway.",
    )
    group.add_argument("--load_in_8bit", nargs="?", const=True, type=truth, help="Quantise the model to 8 bits.")
    group.add_argument(
        "--bnb_4bit_quant_type", choices=["nf4", "fp4"], default="nf4", help="The kind of 4-bit numbers."
    )
    group.add_argument(
        "--use_bnb_nested_quant",
        nargs="?",
        const=True,
        type=truth,
        default=False,
        help="Quantise the 4-bit scales too.",
    )
    group.add_argument("--device_map", help="auto spreads the model over the devices, and offloads what is left.")
    group.add_argument("--attn_implementation", help="As in transformers, such as sdpa or eager.")
    group.add_argument("--model_revision", help="A branch, tag or commit on the hub.")
    group.add_argument("--trust_remote_code", nargs="?", const=True, type=truth, help="Let the model's own code run.")


def add_readout_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where the reward is read")
    group.add_argument(
        "--readout",
        choices=["last", "middle"],
        default="last",
        help="last reads the top layer, as TRL does. middle reads halfway up, and needs fewer labels.",
    )
    group.add_argument("--readout_layer", type=int, help="How many layers are kept.")
    group.add_argument(
        "--pooling", choices=["last", "mean"], help="Read the response's last token, or the mean of its tokens."
    )
    group.add_argument(
        "--length_term", nargs="?", const=True, type=truth, help="Add the response's length as a feature."
    )


def loading_settings(args: argparse.Namespace) -> dict[str, Any]:
    names = ("dtype", "device_map", "attn_implementation", "trust_remote_code")
    settings = {name: getattr(args, name) for name in names} | {"revision": args.model_revision}
    if args.load_in_4bit or args.load_in_8bit:
        import_extra("bitsandbytes", "qlora", "Loading a quantised model")
        from transformers import BitsAndBytesConfig

        settings["quantization_config"] = BitsAndBytesConfig(
            load_in_4bit=bool(args.load_in_4bit),
            load_in_8bit=bool(args.load_in_8bit),
            bnb_4bit_quant_type=args.bnb_4bit_quant_type,
            bnb_4bit_use_double_quant=args.use_bnb_nested_quant,
            bnb_4bit_compute_dtype=None if args.dtype == "auto" else args.dtype,
        )
    return {name: value for name, value in settings.items() if value is not None}


def load_backbone(args: argparse.Namespace) -> tuple[Any, Any]:
    from dal_trl.models.loading import load_classifier
    from dal_trl.models.readout import ReadoutChoice

    return load_classifier(args.model_name_or_path, readout=ReadoutChoice.of(args), **loading_settings(args))


def truth(text: str) -> bool:
    if text.lower() not in ("true", "yes", "1", "false", "no", "0"):
        raise argparse.ArgumentTypeError(f"expected true or false, got {text!r}")
    return text.lower() in ("true", "yes", "1")
