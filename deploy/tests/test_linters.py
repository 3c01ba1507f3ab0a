from deploy.tests.processes import DEPLOY, run


def test_shell_scripts():
    scripts = [*DEPLOY.rglob("*.sbatch"), *DEPLOY.rglob("*.sh")]
    assert run("shellcheck", *scripts) == ""


def test_dockerfile():
    assert run("dockerfile-utils", "lint", DEPLOY / "Dockerfile") == ""
