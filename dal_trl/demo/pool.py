"""A generated pool whose answers can be checked by rule, and where length gives nothing away."""

import random
from collections.abc import Callable

Question = tuple[str, ...]  # a prompt, a good answer and a bad one

PEOPLE = "teacher farmer doctor pilot baker painter driver singer nurse sailor student gardener".split()
PLACES = "garden kitchen market station library harbour village museum office forest".split()
THINGS = "basket letter ladder ticket camera blanket bottle pencil jacket lantern parcel mirror".split()
ACTIONS = "carried found dropped cleaned painted borrowed repaired opened".split()
PRAISE = "wonderful excellent lovely superb delightful perfect brilliant great".split()
BLAME = "terrible awful dreadful useless horrible poor disappointing broken".split()
CAPITALS = dict(
    entry.split(":")
    for entry in (
        "France:Paris Japan:Tokyo Italy:Rome Spain:Madrid Egypt:Cairo Germany:Berlin Russia:Moscow China:Beijing "
        "Greece:Athens Poland:Warsaw Kenya:Nairobi Peru:Lima Cuba:Havana Norway:Oslo Austria:Vienna Ireland:Dublin "
        "Portugal:Lisbon Sweden:Stockholm Thailand:Bangkok Hungary:Budapest Finland:Helsinki Iran:Tehran"
    ).split()
)
SIGN_OFFS = ["", "", " Thanks.", " Hope that helps.", " That is all."]


def _geography(rng: random.Random) -> Question:
    country, other = rng.sample(list(CAPITALS), 2)
    prompt = rng.choice(["What is the capital of {}?", "Name the capital of {}.", "Which city is {}'s capital?"])
    return prompt.format(country), *(f"The capital of {country} is {CAPITALS[of]}." for of in (country, other))


def _counting(rng: random.Random) -> Question:
    start = rng.randrange(1, 60)
    numbers = list(range(start, start + 4))
    wrong = [numbers[0], *rng.sample(numbers[1:], 3)]
    wrong = wrong if wrong != numbers else numbers[::-1]
    return f"Count up from {start}.", *(", ".join(map(str, run)) + "." for run in (numbers, wrong))


def _grammar(rng: random.Random) -> Question:
    person, thing = rng.choice(PEOPLE), rng.choice(THINGS)
    words = [person, rng.choice(ACTIONS), "the", thing]
    jumbled = words
    while jumbled[1:3] == words[1:3]:
        jumbled = rng.sample(words, 4)
    return f"Write a sentence with {person} and {thing}.", f"The {' '.join(words)}.", f"The {' '.join(jumbled)}."


def _reading(rng: random.Random) -> Question:
    person, thing, (place, elsewhere) = rng.choice(PEOPLE), rng.choice(THINGS), rng.sample(PLACES, 2)
    return f"The {person} left a {thing} in the {place}. Where is it?", f"In the {place}.", f"In the {elsewhere}."


def _sums(rng: random.Random) -> Question:
    """Too hard for a small model, so that no amount of labels gets every answer right."""
    first, second = rng.randrange(12, 50), rng.randrange(12, 50)
    return f"What is {first} + {second}?", *(f"{first + second + slip}." for slip in (0, rng.choice([-2, -1, 1, 2])))


def _tone(rng: random.Random) -> Question:
    subject = rng.choice(PLACES + THINGS)
    prompt = rng.choice(["Praise the {}.", "Say something kind about the {}.", "Write a happy review of the {}."])
    return prompt.format(subject), f"The {subject} is {rng.choice(PRAISE)}.", f"The {subject} is {rng.choice(BLAME)}."


CATEGORIES: dict[str, Callable[[random.Random], Question]] = {
    "counting": _counting,
    "geography": _geography,
    "grammar": _grammar,
    "reading": _reading,
    "sums": _sums,
    "tone": _tone,
}


def generate_pool(size: int, seed: int = 0) -> list[dict[str, str]]:
    """Rows of `prompt`, `chosen`, `rejected` and `category`. Either answer may get a sign-off, at random."""
    rng, names = random.Random(seed), list(CATEGORIES)
    rows = []
    for number in range(size):
        category = names[number % len(names)]
        prompt, *answers = CATEGORIES[category](rng)
        chosen, rejected = (f" {answer}{rng.choice(SIGN_OFFS)}" for answer in answers)
        rows.append({"prompt": f"Q: {prompt}\nA:", "chosen": chosen, "rejected": rejected, "category": category})
    return rows
