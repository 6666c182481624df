"""What programs may rely on. Any other name in the package may change, unless an earlier release promised it.

Each key is a function or a class, under `dal_trl`. A class lists its public members. Its constructor is always public,
and so are the members that are listed for its base classes.
"""

PUBLIC: dict[str, str] = {
    # Training a reward
    "ActiveRewardConfig": "",
    "ActiveRewardTrainer": "train evaluate dry_run save_model push_to_hub",
    "ActiveReward": "dry_run __call__ prepare save_model close frozen",
    # Ranking policies
    "rank_policies": "",
    "WinRateCallback": "",
    # Teachers
    "Pair": "digest",
    "RemoteReward": "",
    "ResponseGroup": "",
    "Teacher": "kind trusted prepare answers can_answer questions",
    "RewardFuncTeacher": "",
    "OpenAIJudge": "",
    "LocalJudge": "",
    "RewardModelTeacher": "",
    "RecordedTeacher": "",
    "SimulatedTeacher": "",
    "Person": "",
    "PagePerson": "",
    "LabelStudioPerson": "",
    "load_teachers": "",
    # Signals
    "Signal": "kind prepare scores release",
    "ColumnSignal": "",
    "RatingSignal": "",
    "RewardModelSignal": "",
    "load_signals": "",
    # Using a reward
    "PessimisticReward": "from_pretrained rewards features best_of_n as_reward_func as_ppo_model",
    "BestOfNPolicy": "__call__ generate candidates",
    "Posterior": "mean std whiten covariance precision log_det to save load",
    "best_of_n": "",
    "paper_radius": "",
    # The mathematics on tensors
    "DualActiveLearner": (
        "query update decline release reserve round_size catch_up verdicts label_error best_judge_error promise "
        "theta posterior prior_precision log_det rationality rationality_std rationality_interval flagged_teachers"
    ),
    "Responses": "",
    "design.calibration.calibrate_rationality": "",
    "design.pessimism.policy_choice": "",
    "design.pessimism.PolicyChoice": "",
    "design.mdp.MdpPolicy": "",
    "design.mdp.estimate_transitions": "",
    "design.mdp.pessimistic_mdp_policy": "",
    "design.mdp.trajectory_differences": "",
    # Errors
    "errors.DalError": "",
    "errors.EncodingError": "",
    "errors.InputError": "",
    "errors.LedgerError": "",
    "errors.MissingExtraError": "",
    "errors.PoolExhaustedError": "",
    "errors.PosteriorError": "",
    "errors.TeacherError": "",
}
