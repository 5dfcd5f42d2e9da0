# A BUILDER for the Dockerfile, in which pip reads only the wheels of this build's context.
FROM csacodes-base
COPY *.whl /wheels/
ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels
