"""Talking to a real agent's local API."""

import httpx


def token_of(federation, site):
    return (federation.folders[site] / "api.token").read_text().strip()


def api_of(federation, site, study):
    """An HTTP client whose paths start at one study of one site's agent."""
    return httpx.Client(
        base_url=f"{federation.agents[site].url()}/v1/studies/{study}",
        headers={"Authorization": f"Bearer {token_of(federation, site)}"},
        timeout=120,
        trust_env=False,
    )
