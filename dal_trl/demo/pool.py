"""A generated pool with four subjects. Each is a ranking that must be learned name by name, so labels count."""

import random
from itertools import combinations

# What is asked for, and the answers from best to worst. Weights and areas are round figures.
RANKINGS = {
    "animals": (
        "a heavy animal",
        "whale elephant rhino hippo giraffe bison camel moose zebra tiger lion gorilla panda leopard wolf beaver "
        "badger koala raccoon cat skunk rabbit hedgehog squirrel rat hamster sparrow mouse wren bee",
    ),
    "cities": (
        "a northern city",
        "Reykjavik Helsinki Stockholm Moscow Dublin Berlin London Paris Vienna Milan Toronto Rome Madrid Athens Tokyo "
        "Cairo Delhi Dubai Havana Mumbai Bangkok Lagos Singapore Nairobi Jakarta Lima Brisbane Perth Sydney Melbourne",
    ),
    "countries": (
        "a large country",
        "Russia Canada Brazil Australia India Argentina Algeria Mexico Iran Peru Egypt Nigeria Turkey Ukraine Spain "
        "Sweden Japan Poland Italy Ghana Nepal Greece Portugal Ireland Denmark Belgium Israel Jamaica Malta Monaco",
    ),
    "elements": (
        "a heavy element",
        "plutonium uranium radium lead mercury gold platinum tungsten xenon iodine tin silver krypton zinc copper "
        "nickel iron titanium calcium potassium chlorine sulfur silicon sodium neon oxygen nitrogen carbon helium "
        "hydrogen",
    ),
}
ASKING = "Name|Give|Pick|Choose|Suggest|Mention|State|List|Find|Think of|Tell me|Write".split("|")


def generate_pool(size: int, seed: int = 0) -> list[dict[str, str]]:
    """Rows of `prompt`, `chosen`, `rejected` and `category`. No two answers meet again until all have met."""
    rng, rows = random.Random(seed), list[dict[str, str]]()
    while len(rows) < size:
        every = [
            {"prompt": f"{rng.choice(ASKING)} {wanted}:", "chosen": f" {a}", "rejected": f" {b}", "category": subject}
            for subject, (wanted, answers) in RANKINGS.items()
            for a, b in combinations(answers.split(), 2)
        ]
        rows += rng.sample(every, len(every))
    return rows[:size]
