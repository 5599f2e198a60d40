import dataclasses
import json
import zipfile
from pathlib import Path

import pytest
from releases.program import CUSTOM

import jaxgarch as jg
from jaxgarch.engine import archive
from jaxgarch.fitting.fit_result import evaluation_of, fit_identity
from jaxgarch.inference.bootstrap.result import bootstrap_identity, resampling_of
from jaxgarch.inference.regions.region import projection_of, region_identity
from jaxgarch.models.laws import LAWS
from jaxgarch.models.variance import FAMILIES, family_named
from jaxgarch.results.result import Result
from jaxgarch.storage import migrations, schema
from jaxgarch.storage.codec import Encoder

RELEASED = Path(__file__).parents[1] / "releases" / "081201a" / "results"


def manifest(path):
    with zipfile.ZipFile(path) as file:
        return json.loads(file.read("jaxgarch.json"))


def test_the_schema_holds_every_result_family_and_law():
    families = {getattr(make, "func", make) for make in map(family_named, FAMILIES)}
    needed = {*Result.__subclasses__(), *families, *map(type, LAWS.values())}
    assert needed <= {record.kind for record in schema.RECORDS}


@pytest.mark.parametrize("record", schema.RECORDS, ids=lambda record: record.name)
def test_a_record_holds_every_field(record):
    fields = {field.name for field in dataclasses.fields(record.kind)}
    assert set(record.attributes.values()) == fields - {"known_fit"}


def test_saving_again_writes_what_the_migrations_give(tmp_path):
    for path in sorted(RELEASED.iterdir()):
        jg.save(jg.load(path, custom=CUSTOM), tmp_path / "again")
        migrated = migrations.upgraded(archive.read_archive(path, "result"))
        assert manifest(tmp_path / "again")["content"] == migrated.content, path.name


def test_a_checkpoint_knows_every_field_that_is_set():
    """A field that an identity left out would let a checkpoint serve other work."""
    pairs = []
    for result in (jg.load(path, custom=CUSTOM) for path in RELEASED.iterdir()):
        parts = []
        if isinstance(result, jg.Region):
            pairs.append((result, region_identity(result)))
            parts = [projection_of(result).criterion]
        elif isinstance(result, jg.Bootstrap):
            pairs.append((result, bootstrap_identity(result)))
            parts = filter(None, [resampling_of(result)])
        elif isinstance(result, jg.Fit):
            pairs.append((result, fit_identity(result)))
            parts = [evaluation_of(result).sample]
        pairs += [(part, part.identity()) for part in parts]
    assert len({name for _, (name, _) in pairs}) == 9
    for item, (_, fields) in pairs:
        for name, attribute in schema.record_for(item).attributes.items():
            # A checkpoint's own record of its first format stands for `mean_scaled`.
            known = name in fields or name == "mean_scaled"
            assert known or getattr(item, attribute) in (None, False, ())


def test_a_renamed_class_opens_and_writes_the_same_file(tmp_path, monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Shuffling:
        statistic: float
        probability: float
        m: int

    record = schema._record(
        "PermutationTest", Shuffling, "statistic p_value m", p_value="probability"
    )
    monkeypatch.setitem(schema._BY_NAME, record.name, record)
    monkeypatch.setitem(schema._BY_KIND, Shuffling, record)
    content = manifest(RELEASED / "homoskedasticity.jg")["content"]
    loaded = jg.load(RELEASED / "homoskedasticity.jg")
    assert loaded.probability == content["fields"]["p_value"]
    assert Encoder()(loaded) == content


def test_every_earlier_version_has_its_migration():
    assert sorted(migrations.MIGRATIONS) == list(range(1, archive.FORMAT_VERSION))


def test_migrations_run_in_order_and_leave_the_file_alone(tmp_path, monkeypatch):
    def changing(change):
        def step(content, arrays):
            fields = content["fields"]
            return {**content, "fields": {**fields, "hold_back": change(fields["hold_back"])}}

        return step

    jg.save(jg.Model(), path := tmp_path / "model")
    before, now = path.read_bytes(), archive.FORMAT_VERSION
    monkeypatch.setattr(migrations, "FORMAT_VERSION", now + 2)
    monkeypatch.setitem(migrations.MIGRATIONS, now, changing(lambda x: x + 2))
    monkeypatch.setitem(migrations.MIGRATIONS, now + 1, changing(lambda x: x * 5))
    assert jg.load(path).hold_back == 10
    assert path.read_bytes() == before
