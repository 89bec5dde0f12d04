import pytest
import torch

from dqpp.deep_prior.trainer import descend


def test_a_stray_checkpoint_is_not_loaded_under_slurm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "study")
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("of another job")
    model = torch.nn.ParameterList([torch.zeros(())])
    descend(model, lambda batch, _: model[0] * batch, [1, 2, 4], [torch.optim.SGD(model, 1)], torch.device("cpu"))
    assert model[0].item() == -7
    assert [file.name for file in tmp_path.iterdir()] == ["hpc_ckpt_1.ckpt"]


def test_ctrl_c_reaches_the_caller():
    def interrupted(batch, step):
        raise KeyboardInterrupt

    model = torch.nn.Linear(1, 1)
    with pytest.raises(KeyboardInterrupt):
        descend(model, interrupted, [1, 2, 3], [torch.optim.SGD(model.parameters())], torch.device("cpu"))
