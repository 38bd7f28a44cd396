"""The service's settings: a TOML file, under whatever flags and variables override."""

import os
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from streamsketch.errors import InputError, UsageError, show, suggest
from streamsketch.ingest.readers import Schemas
from streamsketch.kafka.client_settings import checked_client_settings
from streamsketch.kafka.settings import (
    Cluster,
    KafkaSecurity,
    Secret,
    check_topic_name,
    read_secret,
)
from streamsketch.service.settings import TABLES, ServiceSettings, SideSettings, WatchedPair
from streamsketch.service.sources import open_schemas, read_inputs, several
from streamsketch.sketch.arrays import SIDES
from streamsketch.sketch.columns import column_name
from streamsketch.sketch.pair import SketchPair
from streamsketch.sketch.spec import Settings, positive_number, whole_number
from streamsketch.storage.inputs import Inputs, feeds, listed

MAX_WATCHED_PAIRS = 100
_MAX_FILE_BYTES = 1 << 20
_SKETCH_KEYS = [each.name for each in fields(Settings)]
_SECURITY_KEYS = [each.name for each in fields(KafkaSecurity)]
_SECRET_KEYS = ("token", "sasl_password", "ssl_key_password", "schema_registry_password")


@dataclass(frozen=True)
class Config:
    settings: ServiceSettings
    empty_sketch: SketchPair
    cluster: Cluster
    inputs: Inputs
    schemas: Schemas
    token: Secret | None

    @property
    def group(self) -> str:
        return self.cluster.group


def load_config(path: Path | None, overrides: Mapping[str, object]) -> Config:
    """`overrides` are by dotted key, such as "kafka.brokers"."""
    document = _read(path) if path else {}
    for dotted, value in overrides.items():
        table, _, key = dotted.rpartition(".")
        tables = several(document.setdefault(table, {}) if table else document)
        if len(tables) != 1:
            raise UsageError(f"--topic-{table} cannot say which of several [[{table}]] it is for")
        if key == "topic" and table in SIDES:
            tables[0].pop("topic_pattern", None)
        tables[0][key] = value
    sketch = SketchPair.empty(Settings(**_take(document, _SKETCH_KEYS)))
    security = _take(document.get("kafka", {}), _SECURITY_KEYS)
    tables_of = {side: several(document.pop(side, None)) for side in SIDES}
    try:
        sides = {
            side: [*map(partial(_side_settings, side), own)] for side, own in tables_of.items()
        }
        settings = msgspec.convert(document, ServiceSettings)
        security = msgspec.convert(security, dict[str, str])
    except msgspec.ValidationError as error:
        raise UsageError(f"{path}: {str(error).replace('$.', '')}") from None
    inputs = read_inputs(sides, settings, sketch, path.parent if path else Path())
    _check(settings, inputs)
    brokers = ",".join(several(settings.kafka.brokers))
    firsts = dict(reversed([*listed(inputs)]))
    topics = (
        [settings.partials]
        if settings.partials
        else [re.sub(r"[^\w.-]", "", firsts[side].topic) for side in inputs]
    )
    token_file = os.getenv("STREAMSKETCH_TOKEN_FILE") or settings.token_file
    kafka = settings.kafka
    cluster = Cluster(
        brokers,
        KafkaSecurity.from_environment(security),
        kafka.client,
        checked_client_settings(kafka.client_settings),
        kafka.group or ".".join(["streamsketch", *topics]),
        kafka.transactional_id_prefix,
    )
    return Config(
        settings,
        sketch,
        cluster,
        inputs,
        open_schemas(inputs, settings.kafka),
        read_secret(os.getenv("STREAMSKETCH_TOKEN") or None, token_file, "token"),
    )


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
        if len(data) > _MAX_FILE_BYTES:
            raise ValueError(f"it is over {_MAX_FILE_BYTES:,} bytes long")
        utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        document = tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise UsageError(f"cannot read config {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not a TOML config: {error}") from None
    tables = {name: list(kind.__struct_fields__) for name, kind in TABLES.items()}
    tables["kafka"] += _SECURITY_KEYS
    top_level = [*ServiceSettings.__struct_fields__, *_SKETCH_KEYS]
    _require_known(document, top_level, f"{path}", top_level)
    for name, keys in tables.items():
        given = document.get(name, {})
        for table in several(given) if name in SIDES else [given]:
            _require_known(table, keys, f"[{name}] of {path}", top_level)
    if isinstance(document.get("watch"), list):
        for pair in document["watch"]:
            _require_known(pair, SIDES, f"[[watch]] of {path}", top_level)
    return document


def _require_known(
    table: object, known: Collection[str], where: str, top_level: Collection[str]
) -> None:
    if not isinstance(table, dict):
        raise UsageError(f"{where} must be a table, not {show(table)}")
    for key in table:
        if key in _SECRET_KEYS:
            raise UsageError(
                f"{where} holds a secret; set STREAMSKETCH_{key.upper()} or {key}_file instead"
            )
        if key not in known:
            hint = (
                " (it belongs above the first table)" if key in top_level else suggest(key, known)
            )
            raise UsageError(f"unknown key {show(key)} in {where}{hint}")


def _take(table: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: table.pop(key) for key in keys if key in table}


def _side_settings(side: str, table: dict[str, Any]) -> SideSettings:
    try:
        return msgspec.convert(table, SideSettings)
    except msgspec.ValidationError as error:
        raise msgspec.ValidationError(str(error).replace("$.", f"{side}.")) from None


def _check(settings: ServiceSettings, inputs: Inputs) -> None:
    for name in ServiceSettings.__struct_fields__:
        if name.endswith("_seconds"):
            positive_number(name, getattr(settings, name), 86_400)
    whole_number("dead_letters.max_bytes", settings.dead_letters.max_bytes, 1 << 16, 1 << 40)
    whole_number("top_pairs", settings.top_pairs, 0, MAX_WATCHED_PAIRS)
    taken = set[str]()
    for role, topic in (
        ("partials", settings.partials),
        ("dead-letter", settings.dead_letters.topic),
    ):
        if topic is not None:
            if check_topic_name(topic) in taken or feeds(inputs, topic):
                raise UsageError(f"the {role} topic '{topic}' cannot also be an input")
            taken.add(topic)
    if len(settings.watch) > MAX_WATCHED_PAIRS:
        raise UsageError(f"at most {MAX_WATCHED_PAIRS} pairs can be watched")
    try:
        pairs = [WatchedPair(column_name(pair.a), column_name(pair.b)) for pair in settings.watch]
    except InputError as error:
        raise UsageError(f"[[watch]]: {error}") from None
    settings.watch = list(dict.fromkeys(pairs))
