"""A page of made-up catalogue records, in the shape of FOLIO's instances."""

import json
import random
import uuid

WORDS = """history introduction river northern early modern society language women law economy
theory letters music garden empire science children medieval city practice health atlas poems war
trade ocean memory design education philosophy forest migration craft numbers climate""".split()  # noqa: SIM905


def page(size: int) -> str:
    """At least `size` bytes of JSON, the same each time. Its ids are random, as real ones are."""
    chance = random.Random(1)

    def new_id() -> str:
        return str(uuid.UUID(int=chance.getrandbits(128), version=4))

    def words(count: int) -> str:
        return " ".join(chance.choices(WORDS, k=count)).capitalize()

    def date() -> str:
        day = f"{chance.randint(2019, 2026)}-{chance.randint(1, 12):02}-{chance.randint(1, 28):02}"
        return f"{day}T{chance.randrange(24):02}:{chance.randrange(60):02}:00.000+00:00"

    types = [new_id() for _ in range(8)]

    def record() -> dict[str, object]:
        isbn = f"978{chance.randrange(10**10):010}"
        return {
            "id": new_id(),
            "hrid": f"in{chance.randrange(10**7):011}",
            "source": "MARC",
            "title": words(chance.randint(3, 9)),
            "identifiers": [{"identifierTypeId": chance.choice(types), "value": isbn}],
            "contributors": [{"name": words(2), "contributorNameTypeId": types[0]}],
            "subjects": [{"value": words(3)} for _ in range(chance.randint(1, 4))],
            "publication": [{"publisher": words(2), "dateOfPublication": date()[:4]}],
            "instanceTypeId": chance.choice(types),
            "languages": ["eng"],
            "discoverySuppress": False,
            "metadata": {"createdDate": date(), "createdByUserId": new_id()},
        }

    records: list[dict[str, object]] = []
    text = ""
    while len(text) < size:
        records.append(record())
        text = json.dumps({"instances": records}, separators=(",", ":"))
    return text
