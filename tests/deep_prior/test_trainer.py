import torch
from lightning.pytorch import LightningModule

from dqpp.deep_prior.trainer import run_steps


class Descent(LightningModule):
    def __init__(self):
        super().__init__()
        self.value = torch.nn.Parameter(torch.zeros(()))

    def training_step(self, batch):
        return self.value * batch

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1)


def test_a_stray_checkpoint_is_not_loaded_under_slurm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "study")
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("of another job")
    run_steps(module := Descent(), torch.ones(3), 3, torch.device("cpu"))
    assert module.value.item() == -3
    assert [file.name for file in tmp_path.iterdir()] == ["hpc_ckpt_1.ckpt"]
