"""Routes of the forecasts."""

from fastapi import APIRouter

from app.web.feature import Feature

router = APIRouter(prefix="/v1", tags=["What if"])

feature = Feature(router)
