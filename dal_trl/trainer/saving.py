"""A run's model on disk, with the posterior and the model card that belong to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from peft import PeftModel

from dal_trl._files import write_json, write_text
from dal_trl.design.group import Group
from dal_trl.design.head.posterior import Posterior
from dal_trl.features.encoding import Encoded
from dal_trl.features.probe import probe_of
from dal_trl.models.checkpoint_files import write_weight_index
from dal_trl.models.loading import ADAPTER_CONFIG, FEATURES_FOLDER, NEEDS_SIGNALS
from dal_trl.models.saved_model import merged_copy, save_posterior
from dal_trl.models.sharding import is_sharded, state_on_main
from dal_trl.report.model_card import WITH_SIGNALS, loading_example, model_card
from dal_trl.report.run_files import SUMMARY_FILE
from dal_trl.report.summary_format import from_json
from dal_trl.trainer import checkpoints
from dal_trl.trainer.config import ActiveRewardConfig
from dal_trl.trainer.rounds import Rounds

PROBE_TOKENS = 8


@dataclass
class RunSaver:
    """Every rank calls it. `save_as_trl` writes the model and the tokenizer into a folder, as TRL does.

    `text` is any one, by which an adapter's base is recognised later.
    """

    model: Any
    tokenizer: Any
    args: ActiveRewardConfig
    text: Encoded
    conversational: bool
    save_as_trl: Callable[[str], None]
    has_signals: bool
    lacks_base: bool

    def save(self, folder: Path, posterior: Posterior | None, checkpointing: Rounds | None) -> None:
        """With signals the model is only a part of the reward, so it is put where no loader takes it for the whole."""
        is_resumed_from = checkpointing is not None and posterior is None
        inner = folder / FEATURES_FOLDER if self.has_signals and not is_resumed_from else folder
        if self.args.should_save:
            checkpoints.drop_other_layout(folder, inner != folder, self.model.config.name_or_path)
        self._save_model(inner, checkpointing)
        posterior = None if checkpointing and self.lacks_base else posterior
        ids, is_adapter = (
            self.text.ids.tolist(),
            isinstance(self.model, PeftModel) and not self.lacks_base,
        )
        probe = probe_of(self.model, ids[:-1][:PROBE_TOKENS] + ids[-1:]) if posterior and is_adapter else None
        if not self.args.should_save:
            return
        if self.has_signals:
            write_json(folder / "config.json", {"model_type": NEEDS_SIGNALS})
            if (folder / ADAPTER_CONFIG).is_file():
                checkpoints.unlink_from_base(folder)
        if posterior:
            save_posterior(posterior, folder, inner, self.model, probe)

    def _save_model(self, folder: Path, checkpointing: Rounds | None) -> None:
        """An adapter that has no base to be loaded onto is merged into its model."""
        args, model = self.args, self.model
        is_adapter = isinstance(model, PeftModel)
        lacks_base = self.lacks_base
        merges = lacks_base and not checkpointing
        if args.should_save:
            checkpoints.drop_replaced_model(folder, is_adapter and not merges, model.config.name_or_path)
            if checkpointing:
                checkpoints.mark(folder, checkpointing.lineage, checkpointing.is_temporary_save, args.budgets)
        state = state_on_main(model, Group.world()) if merges and is_sharded(model) else None
        if not merges:
            self.save_as_trl(str(folder))
        elif args.should_save:
            merged_copy(model, state).save_pretrained(folder)
            self.tokenizer.save_pretrained(folder)
        if args.should_save:
            write_weight_index(folder)
        if args.should_save and lacks_base and checkpointing:
            checkpoints.unlink_from_base(folder)

    def describe(self, folder: Path, summary: dict[str, Any]) -> None:
        write_json(folder / SUMMARY_FILE, summary)
        self.write_card(folder, summary, folder.resolve().name)
        if self.args.write_report:
            from dal_trl.report.page import write_own_report  # matplotlib takes a second to import

            write_own_report(self.args.output_dir)

    def write_card(
        self, folder: Path, summary: dict[str, Any], name: str, tags: Sequence[str] = (), dataset: str | None = None
    ) -> None:
        example = (
            WITH_SIGNALS if self.has_signals else loading_example(self.model, self.conversational, self.lacks_base)
        )
        write_text(folder / "README.md", model_card(from_json(summary), name, example, tags, dataset))
