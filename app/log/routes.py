"""Routes of the log feature."""

from fastapi import APIRouter

from app.log import tables  # noqa: F401
from app.web.feature import Feature

router = APIRouter(prefix="/v1", tags=["Log"])

feature = Feature(router)
