"""Figures that are drawn by worker processes."""

import os

import pytest
from pypdf import PdfReader

import elute
from elute.model.progress import use_stage_listener
from elute.workflows import pool
from support.standards import StandardsFactory

RUN_COUNT = 4


@pytest.fixture
def results(tmp_path):
    StandardsFactory(tmp_path).write_table([1, 2, 5, 10])
    return [elute.analyze(elute.read(tmp_path / f"std{index}.csv")) for index in range(RUN_COUNT)]


def read_images(path):
    return [image.data for page in PdfReader(path).pages for image in page.images]


def test_workers_draw_the_figures_of_one_process_in_order(results, tmp_path, monkeypatch):
    elute.write_report(results, tmp_path / "serial.pdf")
    monkeypatch.setattr(os, "process_cpu_count", lambda: 2)
    monkeypatch.setattr(pool, "_MIN_SAVING_FOR_POOL_S", 0)
    counts = []
    with use_stage_listener(lambda _, completed, total: counts.append((completed, total))):
        elute.write_report(results, tmp_path / "parallel.pdf")
    images = read_images(tmp_path / "parallel.pdf")
    assert len(set(images)) > RUN_COUNT
    assert images == read_images(tmp_path / "serial.pdf")
    assert counts == [(count, len(images)) for count in range(1, len(images) + 1)]
